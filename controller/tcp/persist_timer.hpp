// The persist timer (RFC 9293 3.8.6.1). It runs while data waits for the peer's window and nothing
// is in flight, so that no ACK is expected. It is also the override timer of 3.8.6.2.1.
//
//   idle --- start() ---> running --- on_time() ---> expired
//    ^                     |  ^------- resume() -------'|
//    `------ stop() -------'----------------------------'
#pragma once

#include "tcp/rtt_estimator.hpp"

namespace syngate::tcp {

class PersistTimer {
 public:
  [[nodiscard]] bool idle() const { return state_ == State::idle; }
  /// A segment is due: as much data as the window takes, or else a window probe.
  [[nodiscard]] bool expired() const { return state_ == State::expired; }
  [[nodiscard]] Instant deadline() const { return idle() ? never : due_at_; }

  void start(Instant now, const RttEstimator& rtt) {
    transition(state_, {State::idle}, State::running);
    backoff_ = 0;
    due_at_ = now + rtt.rto();
  }
  void on_time(Instant now, const RttEstimator& rtt) {
    if (deadline() > now) return;
    transition(state_, {State::running, State::expired}, State::expired);
    backoff_ += backoff_ < 16;
    due_at_ = now + rtt.rto(backoff_);
  }
  void resume() { transition(state_, {State::expired}, State::running); }
  void stop() { state_ = State::idle; }

 private:
  enum class State : std::uint8_t { idle, running, expired };

  Instant due_at_;
  State state_ = State::idle;
  std::uint8_t backoff_ = 0;
};

}  // namespace syngate::tcp
