#include "daemon/reactor.hpp"

#include <atomic>
#include <stdexcept>

#include "runtime/event_loop.hpp"
#include "sys/error.hpp"

namespace syngate::daemon {

class Reactor::ControlLoop final : public runtime::EventLoop {
 public:
  StreamPtr connect(const Endpoint& /*remote*/, const ConnectOptions& /*options*/) override {
    throw std::logic_error("the control thread has no engine");
  }

  std::atomic<bool> stopped{false};
};

namespace {

class Delay {
 public:
  Delay(Loop& loop, Duration delay, Reactor::Task task)
      : task_(std::move(task)), timer_(loop, [this] { std::exchange(task_, {})(); }) {
    timer_.start(delay);
  }

 private:
  Reactor::Task task_;
  Timer timer_;
};

class Reader : public std::enable_shared_from_this<Reader> {
 public:
  Reader(Loop& loop, int fd, Reactor::Task task)
      : task_(std::move(task)), watch_(loop, [this](unsigned) { on_ready(); }), fd_(fd) {
    arm();
  }

 private:
  // A Watch reports a state once. Starting it again reports it anew, so a task need not read all.
  void arm() {
    if (!watch_.start(fd_, Watch::readable)) throw sys::Error("watch a descriptor", errno);
  }
  void on_ready() {
    const std::weak_ptr<Reader> self = weak_from_this();
    const Reactor::Task task = task_;
    task();
    if (!self.expired()) arm();
  }

  Reactor::Task task_;
  Watch watch_;
  int fd_;
};

}  // namespace

Reactor::Reactor() : loop_(std::make_unique<ControlLoop>()) {}

Reactor::~Reactor() { loop_->end_sessions(); }

void Reactor::run() {
  while (!loop_->stopped) {
    loop_->wait(Loop::Time::max());
    if (!loop_->stopped) loop_->dispatch();
  }
}

void Reactor::stop() {
  loop_->stopped = true;
  loop_->wake();
}

void Reactor::post(Task task) { loop_->post(std::move(task)); }

Reactor::Subscription Reactor::after(std::chrono::milliseconds delay, Task task) {
  loop_->read_clock();  // A callback on this thread may have taken long.
  return std::make_shared<Delay>(*loop_, delay, std::move(task));
}

Reactor::Subscription Reactor::when_readable(int fd, Task task) {
  return std::make_shared<Reader>(*loop_, fd, std::move(task));
}

Loop& Reactor::loop() { return *loop_; }

}  // namespace syngate::daemon
