// The control thread's event loop: a runtime::EventLoop, as each worker has, with callbacks that
// live as long as their subscriptions. Every callback runs on that thread.
#pragma once

#include <chrono>
#include <functional>
#include <memory>

#include "syngate/loop.hpp"

namespace syngate::daemon {

class Reactor {
 public:
  using Task = std::function<void()>;
  /// Dropping it ends the calls. A task may drop its own. None may outlive the reactor.
  using Subscription = std::shared_ptr<void>;

  Reactor();
  ~Reactor();

  /// Returns after stop(). An exception from a callback passes through.
  void run();
  /// Both are safe from any thread.
  void stop();
  void post(Task task);

  [[nodiscard]] Subscription after(std::chrono::milliseconds delay, Task task);
  /// Calls `task` whenever `fd` is readable. The descriptor stays the caller's, and must stay open
  /// until the subscription is dropped. Throws sys::Error if epoll refuses it.
  [[nodiscard]] Subscription when_readable(int fd, Task task);

  /// For a Watch or a Session of the caller's own.
  Loop& loop();

 private:
  class ControlLoop;

  std::unique_ptr<ControlLoop> loop_;
};

}  // namespace syngate::daemon
