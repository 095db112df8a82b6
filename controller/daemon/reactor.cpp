#include "daemon/reactor.hpp"

#include <boost/asio/executor_work_guard.hpp>
#include <boost/asio/io_context.hpp>
#include <boost/asio/posix/stream_descriptor.hpp>
#include <boost/asio/post.hpp>
#include <boost/asio/steady_timer.hpp>

namespace syngate::daemon {
namespace {

using Descriptor = boost::asio::posix::stream_descriptor;

void await_readable(const std::shared_ptr<Descriptor>& descriptor, Reactor::Task task) {
  descriptor->async_wait(Descriptor::wait_read, [weak = std::weak_ptr(descriptor),
                                                 task = std::move(task)](const auto& error) {
    if (error || weak.expired()) return;
    task();
    if (const auto alive = weak.lock()) await_readable(alive, task);
  });
}

}  // namespace

Reactor::Reactor() : context_(std::make_unique<boost::asio::io_context>()) {}
Reactor::~Reactor() = default;

void Reactor::run() {
  const auto until_stopped = boost::asio::make_work_guard(*context_);
  context_->run();
}

void Reactor::stop() { context_->stop(); }

void Reactor::post(Task task) { boost::asio::post(*context_, std::move(task)); }

Reactor::Subscription Reactor::after(std::chrono::milliseconds delay, Task task) {
  auto timer = std::make_shared<boost::asio::steady_timer>(*context_, delay);
  timer->async_wait([weak = std::weak_ptr(timer), task = std::move(task)](const auto& error) {
    if (!error && !weak.expired()) task();
  });
  return timer;
}

Reactor::Subscription Reactor::when_readable(int fd, Task task) {
  // Releasing, unlike closing, takes the descriptor out of epoll and leaves it open.
  const std::shared_ptr<Descriptor> descriptor(new Descriptor(*context_, fd), [](Descriptor* gone) {
    gone->release();
    delete gone;
  });
  await_readable(descriptor, std::move(task));
  return descriptor;
}

}  // namespace syngate::daemon
