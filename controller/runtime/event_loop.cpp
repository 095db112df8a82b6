#include "runtime/event_loop.hpp"

#include <sys/timerfd.h>

#include <algorithm>
#include <span>

#include "sys/error.hpp"

namespace syngate::runtime {
namespace {

std::uint32_t to_epoll(unsigned interest) {
  std::uint32_t events = EPOLLET;
  if ((interest & Watch::readable) != 0) events |= EPOLLIN;
  if ((interest & Watch::writable) != 0) events |= EPOLLOUT;
  if ((interest & Watch::shared) != 0) return events | EPOLLEXCLUSIVE;
  return (events & EPOLLIN) != 0 ? events | EPOLLRDHUP | EPOLLPRI : events;
}

unsigned from_epoll(std::uint32_t events) {
  unsigned result = 0;
  if ((events & EPOLLIN) != 0) result |= Watch::readable;
  if ((events & (EPOLLOUT | EPOLLHUP | EPOLLERR)) != 0) result |= Watch::writable;
  if ((events & (EPOLLRDHUP | EPOLLPRI | EPOLLHUP | EPOLLERR)) != 0) {
    result |= Watch::readable | Watch::ending;
  }
  if ((events & EPOLLERR) != 0) result |= Watch::failed;
  return result;
}

}  // namespace

EventLoop::EventLoop()
    : epoll_(sys::check(epoll_create1(EPOLL_CLOEXEC), "make an epoll instance")),
      alarm_(sys::check(timerfd_create(CLOCK_MONOTONIC, TFD_NONBLOCK | TFD_CLOEXEC),
                        "make a timerfd")) {
  read_clock();
  add_source(alarm_.get(), nullptr);
  add_source(bell_.fd(), &bell_);
}

Loop::Time EventLoop::read_clock() {
  return now_ = std::chrono::time_point_cast<Duration>(std::chrono::steady_clock::now());
}

void EventLoop::wake_on(int fd) { add_source(fd, nullptr); }

void EventLoop::add_source(int fd, void* tag) {
  epoll_event event{.events = EPOLLIN | EPOLLET, .data = {.ptr = tag}};
  sys::check(epoll_ctl(epoll_.get(), EPOLL_CTL_ADD, fd, &event), "watch a descriptor");
}

// A timeout on epoll_wait() would start and cancel a kernel timer for each sleep. The alarm is
// only ever moved earlier, so a busy worker seldom touches it, and at worst wakes once for nothing.
void EventLoop::set_alarm(Time due) {
  if (alarm_due_ <= now_) alarm_due_ = Time::max();
  if (due >= alarm_due_) return;
  alarm_due_ = due;
  const auto micros = due.time_since_epoch().count();
  const itimerspec value{.it_value = {micros / 1'000'000, micros % 1'000'000 * 1000}};
  timerfd_settime(alarm_.get(), TFD_TIMER_ABSTIME, &value, nullptr);
}

Loop::Time EventLoop::coarsened(Time deadline) const {
  // A timer that was started with no delay is one tick ahead.
  if (deadline <= now_ + Duration(1)) return now_;
  if (deadline > Time::max() - std::chrono::seconds(1)) return Time::max();
  return std::chrono::ceil<std::chrono::milliseconds>(deadline);
}

bool EventLoop::wait(Time until) {
  until = std::min(until, coarsened(timers_.deadline()));
  const bool sleep = until > now_;
  if (sleep) set_alarm(until);
  const int count =
      epoll_wait(epoll_.get(), events_.data(), static_cast<int>(events_.size()), sleep ? -1 : 0);
  next_event_ = 0;
  event_count_ = static_cast<std::size_t>(std::max(count, 0));
  for (epoll_event& event : std::span(events_).first(event_count_)) {
    if (event.data.ptr != &bell_) continue;
    event.data.ptr = nullptr;
    woken_.exchange(false, std::memory_order_acq_rel);
  }
  read_clock();
  return sleep;
}

bool EventLoop::dispatch() {
  bool worked = run_tasks();
  while (next_event_ < event_count_) {
    const epoll_event event = events_[next_event_++];
    if (event.data.ptr == nullptr) continue;
    static_cast<Watch*>(event.data.ptr)->on_ready_(from_epoll(event.events));
    worked = true;
  }
  while (Timer* const timer = timers_.take_due(now_)) {
    timer->on_due_();
    worked = true;
  }
  return worked;
}

void EventLoop::post(Task task) {
  {
    const std::lock_guard lock(tasks_mutex_);
    tasks_.push_back(std::move(task));
    has_tasks_ = true;
  }
  wake();
}

void EventLoop::wake() {
  if (!woken_.exchange(true, std::memory_order_acq_rel)) bell_.ring();
}

bool EventLoop::run_tasks() {
  if (!has_tasks_) return false;
  std::vector<Task> tasks;
  {
    const std::lock_guard lock(tasks_mutex_);
    tasks.swap(tasks_);
    has_tasks_ = false;
  }
  for (const Task& task : tasks) task();
  return true;
}

void EventLoop::enlist(Session& session) {
  session.place_ = sessions_.size();
  sessions_.push_back(&session);
}

void EventLoop::delist(Session& session) {
  sessions_[session.place_] = sessions_.back();
  sessions_.back()->place_ = session.place_;
  sessions_.pop_back();
}

void EventLoop::end_sessions() {
  while (!sessions_.empty()) delete sessions_.back();
}

void EventLoop::schedule(Timer& timer, Time due) {
  timers_.set(timer, std::max(due, now_ + Duration(1)));
}

void EventLoop::cancel(Timer& timer) { timers_.cancel(timer); }

bool EventLoop::subscribe(Watch& watch, int fd, unsigned interest) {
  if (watch.fd_ != fd || (interest & Watch::shared) != 0) watch.stop();
  epoll_event event{.events = to_epoll(interest), .data = {.ptr = &watch}};
  const int operation = watch.running() ? EPOLL_CTL_MOD : EPOLL_CTL_ADD;
  if (epoll_ctl(epoll_.get(), operation, fd, &event) < 0) return false;
  watch.fd_ = fd;
  return true;
}

void EventLoop::unsubscribe(Watch& watch) {
  epoll_ctl(epoll_.get(), EPOLL_CTL_DEL, std::exchange(watch.fd_, -1), nullptr);
  for (auto i = next_event_; i < event_count_; ++i) {
    if (events_[i].data.ptr == &watch) events_[i].data.ptr = nullptr;
  }
}

}  // namespace syngate::runtime
