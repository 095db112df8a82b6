// Child processes that end with the test, and are only ever signalled by their id.
#pragma once

#include <sys/types.h>

#include <chrono>
#include <csignal>
#include <cstddef>
#include <optional>
#include <string>
#include <vector>

#include "net/wait.hpp"
#include "sys/fd.hpp"

namespace syngate::net {

class Namespace;

struct Outcome {
  int status = 0;  ///< The exit code, or 128 plus the signal.
  std::string out;
  std::string err;
};

struct Launch {
  std::string input;  ///< All of the standard input.
  /// Mounts the namespace's own /sys, without bpffs and cgroupfs, as `ip netns exec` does.
  bool own_sysfs = false;
  std::string cgroup;           ///< A cgroup folder to start in.
  int orphan_signal = SIGKILL;  ///< What the child gets when the thread that started it ends.
  int descriptor = -1;          ///< One to pass on, as number 3.
};

/// Keeps a thread on one CPU; 0 is the calling thread.
void pin(pid_t thread, unsigned cpu);

/// A running program in its own process group. The destructor kills the group.
class Process {
 public:
  Process(const Namespace& where, const std::vector<std::string>& argv, const Launch& launch = {});
  Process(const Process&) = delete;
  Process& operator=(const Process&) = delete;
  ~Process();

  [[nodiscard]] pid_t id() const { return id_; }
  [[nodiscard]] bool running();
  void signal(int number);
  /// Throws if the program still runs after `limit`.
  Outcome wait(std::chrono::milliseconds limit = patience);
  Outcome stop(int signal_number = SIGTERM);

  /// What it has printed so far.
  [[nodiscard]] std::string out() const;
  [[nodiscard]] std::string err() const;

  [[nodiscard]] std::size_t resident_bytes() const;
  [[nodiscard]] std::size_t descriptors() const;
  /// User and system time of all its threads.
  [[nodiscard]] std::chrono::nanoseconds cpu_time() const;

 private:
  bool reap(std::chrono::milliseconds limit);

  std::string name_;
  sys::Fd out_;
  sys::Fd err_;
  pid_t id_ = -1;
  sys::Fd exit_event_;
  std::optional<int> status_;
};

}  // namespace syngate::net
