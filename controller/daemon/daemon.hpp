// The daemon's life: start, reload, drain and end.
#pragma once

#include <functional>
#include <memory>
#include <string>

#include "config/config.hpp"

namespace syngate::daemon {

/// Where a reload gets the configuration.
struct Source {
  std::string file;  ///< Empty if there is none.
  std::function<config::Config()> read;
};

class Daemon {
 public:
  /// Attaches and starts serving, or throws and leaves nothing attached. It takes over the
  /// process's signals and drops capabilities, so no other thread may be running yet.
  Daemon(const config::Config& config, Source source);
  /// Resets the connections that are left, and detaches.
  ~Daemon();

  /// Answers commands until the daemon is told to end. Throws if serving cannot go on.
  void run();
  /// Ends run() after the drain. Safe from any thread.
  void request_stop();

 private:
  class Life;
  std::unique_ptr<Life> life_;
};

}  // namespace syngate::daemon
