// Spreads a sender's segments over time, in bursts of one send quantum (draft-ietf-ccwg-bbr 5.6.2
// and 5.6.3).
#pragma once

#include <cmath>
#include <utility>

#include "tcp/delivery_rate.hpp"

namespace syngate::tcp {

class Pacer {
 public:
  /// The first `unpaced` bytes may leave at once.
  Pacer(std::int64_t unpaced, Instant now) : release_at_(now), unpaced_(unpaced) {}

  [[nodiscard]] Rate rate() const { return rate_; }
  void set_rate(Rate rate) { rate_ = rate; }
  /// A millisecond's worth, up to what one large send holds, and never less than a tick's.
  [[nodiscard]] std::int64_t quantum(std::int64_t mss) const {
    const auto bytes =
        std::max(std::min(bytes_in(1ms, rate_), largest_quantum), bytes_in(pacing_tick, rate_));
    return std::max(bytes / mss, std::int64_t{rate_ < slow_rate ? 1 : 2}) * mss;
  }

  /// How many bytes may leave now; the last segment may overshoot. After 0, deadline() says when
  /// to ask again.
  std::int64_t allowance(std::int64_t mss, Instant now) {
    if (unpaced_ > 0) return unpaced_;
    if (burst_ > 0) return burst_;
    const bool waited = std::exchange(waiting_, due_at() > now);
    if (waiting_) return 0;
    // A wake-up that came late must not lower the rate. Any other pause earns nothing.
    release_at_ = std::max<Precise>(release_at_, waited ? now - most_lateness : now);
    return burst_ = quantum(mss);
  }
  void on_sent(std::int64_t bytes) {
    if (unpaced_ > 0) {
      unpaced_ -= bytes;
      return;
    }
    burst_ -= bytes;
    release_at_ += std::chrono::nanoseconds(std::llround(1e3 * static_cast<double>(bytes) / rate_));
  }
  /// The sender has nothing more that it may send, so the burst is over and no timer is needed.
  void rest() {
    burst_ = 0;
    waiting_ = false;
  }
  /// `never` unless a segment waits. It lies on a tick, so that one wake-up serves many senders.
  [[nodiscard]] Instant deadline() const { return waiting_ ? due_at() : never; }

 private:
  using Precise = std::chrono::time_point<Instant::clock, std::chrono::nanoseconds>;

  static constexpr std::int64_t largest_quantum = 65'536;
  static constexpr Rate slow_rate = 0.15;  // 1.2 Mbit/s
  static constexpr Duration most_lateness = 4ms;

  [[nodiscard]] Instant due_at() const { return std::chrono::floor<PacingTicks>(release_at_); }

  Precise release_at_;
  Rate rate_ = 1;
  std::int64_t unpaced_;
  std::int64_t burst_ = 0;  ///< What is left of the quantum that is being sent.
  bool waiting_ = false;
};

}  // namespace syngate::tcp
