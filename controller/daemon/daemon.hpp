// The daemon's life: start, reload, hand-over, drain and end.
#pragma once

#include <functional>
#include <memory>
#include <string>
#include <vector>

#include "config/config.hpp"
#include "sys/fd.hpp"

namespace syngate::daemon {

/// Where the daemon comes from: for a reload, its configuration.
struct Source {
  std::string file;  ///< Empty if there is none.
  std::function<config::Config()> read;
  std::vector<std::string> command;  ///< What `upgrade` runs. Empty if it cannot.
  /// Gives a Channel's socket to the daemon that this one replaces, if there is one.
  std::function<sys::Fd()> predecessor;
};

class Daemon {
 public:
  /// Attaches and starts serving, or throws and leaves nothing attached. It takes over the
  /// process's signals and drops capabilities, so no other thread may be running yet.
  Daemon(const config::Config& config, Source source);
  /// Resets the connections that are left, and detaches.
  ~Daemon();

  /// Answers commands until the daemon is told to end. Throws if serving cannot go on.
  /// False if it has handed the gate over, and so detaches nothing.
  bool run();
  /// Ends run() after the drain. Safe from any thread.
  void request_stop();

 private:
  class Life;
  std::unique_ptr<Life> life_;
};

}  // namespace syngate::daemon
