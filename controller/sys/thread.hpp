// Background threads, and the descriptor that wakes them.
#pragma once

#include <functional>
#include <string>
#include <thread>

#include "sys/fd.hpp"

namespace syngate::sys {

/// Starts a named thread that takes no signals. An exception that leaves `body` is logged, and
/// ends the process.
std::thread start_thread(const std::string& name, std::function<void()> body);

/// Keeps a thread on one CPU. Throws Error.
void pin_thread(std::thread& thread, unsigned cpu);

/// An eventfd, which becomes readable anew with each ring().
class Bell {
 public:
  Bell();
  [[nodiscard]] int fd() const { return fd_.get(); }
  void ring() const;
  /// Makes it unreadable until the next ring().
  void silence() const;

 private:
  Fd fd_;
};

}  // namespace syngate::sys
