// Timers, descriptors, sessions and tasks from other threads, on epoll.
#pragma once

#include <sys/epoll.h>

#include <array>
#include <atomic>
#include <functional>
#include <mutex>
#include <vector>

#include "syngate/loop.hpp"
#include "sys/fd.hpp"
#include "sys/thread.hpp"
#include "wire/timer_queue.hpp"

namespace syngate::runtime {

/// A turn is wait(), then dispatch(). Only post() and wake() are for other threads.
class EventLoop : public Loop {
 public:
  using Task = std::function<void()>;

  EventLoop();

  [[nodiscard]] Time now() const final { return now_; }
  Time read_clock();

  /// When to wake for a deadline: at the next whole millisecond, unless it is due. Otherwise the
  /// deadlines of many connections would each cost a timer interrupt.
  [[nodiscard]] Time coarsened(Time deadline) const;
  /// Sleeps until something is ready, a timer is due or it is `until`. Says whether it could sleep.
  bool wait(Time until);
  /// Calls back for what wait() found, and says whether there was anything.
  bool dispatch();
  /// Ends wait() whenever `fd` gets input, without a callback.
  void wake_on(int fd);
  void end_sessions();
  [[nodiscard]] std::size_t session_count() const { return sessions_.size(); }

  void post(Task task);
  /// Ends the present or the next wait(). What was written before is visible after that.
  void wake();

 protected:
  ~EventLoop() = default;

 private:
  struct SlotOf {
    std::size_t& operator()(Timer& timer) const { return timer.place_; }
  };

  void enlist(Session& session) final;
  void delist(Session& session) final;
  void schedule(Timer& timer, Time due) final;
  void cancel(Timer& timer) final;
  bool subscribe(Watch& watch, int fd, unsigned interest) final;
  void unsubscribe(Watch& watch) final;

  void add_source(int fd, void* tag);
  void set_alarm(Time due);
  bool run_tasks();

  sys::Fd epoll_;
  sys::Fd alarm_;
  sys::Bell bell_;
  Time now_;
  Time alarm_due_ = Time::max();
  std::array<epoll_event, 64> events_{};
  std::size_t next_event_ = 0;
  std::size_t event_count_ = 0;
  TimerQueue<Timer, SlotOf> timers_;
  std::vector<Session*> sessions_;

  alignas(64) std::atomic<bool> woken_{false};
  std::atomic<bool> has_tasks_{false};
  std::mutex tasks_mutex_;
  std::vector<Task> tasks_;
};

}  // namespace syngate::runtime
