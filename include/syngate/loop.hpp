// A worker's event loop: outgoing connections, timers and kernel descriptors.
//
// Everything here is used on the worker's own thread. A callback must not block, and may destroy
// the object that calls it.
#pragma once

#include <chrono>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <utility>

#include "syngate/stream.hpp"

namespace syngate {

class Session;
class Timer;
class Watch;

class Loop {
 public:
  using Time = std::chrono::time_point<std::chrono::steady_clock, Duration>;

  Loop() = default;
  Loop(const Loop&) = delete;
  Loop& operator=(const Loop&) = delete;

  /// When this turn of the loop began.
  [[nodiscard]] virtual Time now() const = 0;
  /// Never null: a failure shows in the stream's error().
  virtual StreamPtr connect(const Endpoint& remote, const ConnectOptions& options) = 0;

 protected:
  ~Loop() = default;

 private:
  friend Session;
  friend Timer;
  friend Watch;

  virtual void enlist(Session& session) = 0;
  virtual void delist(Session& session) = 0;
  virtual void schedule(Timer& timer, Time due) = 0;
  virtual void cancel(Timer& timer) = 0;
  virtual bool subscribe(Watch& watch, int fd, unsigned interest) = 0;
  virtual void unsubscribe(Watch& watch) = 0;
};

namespace runtime {
class EventLoop;
}

/// The state of one connection. Make it with `new`: its loop owns it, and deletes it when the
/// worker ends unless finish() came first.
class Session {
 public:
  Session(const Session&) = delete;
  Session& operator=(const Session&) = delete;
  virtual ~Session() { loop_.delist(*this); }

 protected:
  explicit Session(Loop& loop) : loop_(loop) { loop_.enlist(*this); }
  [[nodiscard]] Loop& loop() const { return loop_; }
  /// Deletes this object.
  void finish() { delete this; }

 private:
  friend runtime::EventLoop;
  Loop& loop_;
  std::size_t place_ = 0;
};

class Timer {
 public:
  Timer(Loop& loop, std::function<void()> on_due) : loop_(loop), on_due_(std::move(on_due)) {}
  Timer(const Timer&) = delete;
  Timer& operator=(const Timer&) = delete;
  ~Timer() { stop(); }

  /// Calls back once, in a later turn, when `delay` has passed. Replaces an earlier start.
  void start(Duration delay) { loop_.schedule(*this, loop_.now() + delay); }
  void stop() {
    if (running()) loop_.cancel(*this);
  }
  [[nodiscard]] bool running() const { return place_ != 0; }

 private:
  friend runtime::EventLoop;
  Loop& loop_;
  std::function<void()> on_due_;
  std::size_t place_ = 0;
};

/// Reports when a non-blocking descriptor becomes ready. A state is reported once, so read or write
/// until the descriptor would block.
class Watch {
 public:
  enum Event : unsigned {
    readable = 1,
    writable = 2,
    ending = 4,  ///< With `readable`: the end or urgent data is ahead, so a short read is not all.
    failed = 8,
  };
  /// An interest for a listening socket that several workers watch: wakes one of them.
  static constexpr unsigned shared = 16;

  Watch(Loop& loop, std::function<void(unsigned events)> on_ready)
      : loop_(loop), on_ready_(std::move(on_ready)) {}
  Watch(const Watch&) = delete;
  Watch& operator=(const Watch&) = delete;
  ~Watch() { stop(); }

  /// `interest` combines `readable`, `writable` and `shared`. Calling it again replaces the
  /// interest and reports the present state anew. False, with errno, if the kernel refuses.
  [[nodiscard]] bool start(int fd, unsigned interest) {
    return loop_.subscribe(*this, fd, interest);
  }
  /// Must come before the descriptor is closed.
  void stop() {
    if (running()) loop_.unsubscribe(*this);
  }
  [[nodiscard]] bool running() const { return fd_ >= 0; }

 private:
  friend runtime::EventLoop;
  Loop& loop_;
  std::function<void(unsigned)> on_ready_;
  int fd_ = -1;
};

}  // namespace syngate
