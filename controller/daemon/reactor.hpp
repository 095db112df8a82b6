// The control thread's event loop. Every callback runs on that thread.
#pragma once

#include <chrono>
#include <functional>
#include <memory>

namespace boost::asio {
class io_context;
}

namespace syngate::daemon {

class Reactor {
 public:
  using Task = std::function<void()>;
  /// Dropping it ends the calls.
  using Subscription = std::shared_ptr<void>;

  Reactor();
  ~Reactor();

  /// Returns after stop(). An exception from a callback passes through.
  void run();
  /// Both are safe from any thread.
  void stop();
  void post(Task task);

  [[nodiscard]] Subscription after(std::chrono::milliseconds delay, Task task);
  /// Calls `task` whenever `fd` is readable. The descriptor stays the caller's.
  [[nodiscard]] Subscription when_readable(int fd, Task task);

  boost::asio::io_context& context() { return *context_; }

 private:
  std::unique_ptr<boost::asio::io_context> context_;
};

}  // namespace syngate::daemon
