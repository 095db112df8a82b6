// What every backend's connection has: a stream, counters and an idle timeout.
#pragma once

#include "apps/backends.hpp"

namespace syngate::apps {

class StreamSession : public Session, private StreamHandler {
 protected:
  /// A zero `idle_timeout` means none.
  StreamSession(const WorkerContext& context, StreamPtr stream, Duration idle_timeout);

  /// The stream has changed.
  virtual void advance() = 0;
  /// The idle timeout ran out. Must end the session.
  virtual void on_idle() = 0;

  [[nodiscard]] Stream& stream() const { return *stream_; }
  void count(Counter id, std::uint64_t amount = 1) const { counters_.add(id, amount); }
  /// Puts off the idle timeout.
  void touch() { last_activity_ = loop().now(); }

 private:
  void on_ready(Stream& /*stream*/) final { advance(); }
  void check_idle();

  Counters& counters_;
  StreamPtr stream_;
  Duration idle_timeout_;
  Loop::Time last_activity_;
  std::size_t unacknowledged_at_check_ = 0;
  Timer idle_timer_;
};

}  // namespace syngate::apps
