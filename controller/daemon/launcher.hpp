// Starts the installed program as the daemon's successor, for `syngate upgrade`.
//
// A daemon has given up capabilities that a start needs. So at its own start it leaves a process
// behind that keeps them, with its namespaces, cgroup, sandbox and log. All that this process can
// be asked is to run the same command line again, with --replace. It ends with the daemon.
#pragma once

#include <exception>
#include <optional>
#include <string>
#include <vector>

#include "daemon/channel.hpp"

namespace syngate::daemon {

class Launcher {
 public:
  /// `command` starts with the program's path. No other thread may be running. Throws sys::Error.
  explicit Launcher(std::vector<std::string> command);

  /// Returns a channel that closes when the successor has started or ended. If it failed and knows
  /// why, a message comes first, with "error" and "exit". Throws sys::Error.
  [[nodiscard]] Channel launch() const;

 private:
  std::optional<Channel> channel_;
};

/// The successor's end of that channel. It does nothing in a process that no launcher started.
class StartReport {
 public:
  StartReport();
  [[nodiscard]] bool awaited() const { return channel_.has_value(); }
  void fail(const std::exception& error) const;

 private:
  std::optional<Channel> channel_;
};

/// The exit code for a failure: 2 for wrong usage, 3 for a kernel that refuses, and otherwise 1.
int exit_code_of(const std::exception& error);

}  // namespace syngate::daemon
