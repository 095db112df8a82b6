// The estimators of BBR's path model. Their clock is the count of round trips.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>

#include "tcp/delivery_rate.hpp"

namespace syngate::tcp {

/// The largest sample of the last ten rounds. Only a new sample makes old ones expire.
template <typename Value>
class MaxFilter {
 public:
  [[nodiscard]] Value best() const { return best_; }
  void update(std::uint64_t round, Value sample) {
    if (round != round_) {
      round_ = std::max(round_, round - std::min(round, rounds));
      while (round_ < round) maxima_[++round_ % rounds] = {};
      best_ = std::ranges::max(maxima_);
    }
    maxima_[round % rounds] = std::max(maxima_[round % rounds], sample);
    best_ = std::max(best_, sample);
  }

 private:
  static constexpr std::uint64_t rounds = 10;

  std::array<Value, rounds> maxima_{};
  std::uint64_t round_ = 0;
  Value best_{};
};

/// BBR.extra_acked (draft-ietf-ccwg-bbr 5.5.9): by how much bursts of ACKs run ahead of the
/// bandwidth. cwnd needs that much more to keep sending between them.
class AckAggregation {
 public:
  [[nodiscard]] std::int64_t extra_acked() const { return filter_.best(); }
  void restart(Instant now) {
    interval_start_ = now;
    acked_ = 0;
  }
  void on_ack(std::int64_t bytes, Rate bw, std::int64_t cwnd, std::uint64_t round, Instant now) {
    if (acked_ <= bytes_in(now - interval_start_, bw)) restart(now);
    acked_ += bytes;
    filter_.update(round, std::min(acked_ - bytes_in(now - interval_start_, bw), cwnd));
  }

 private:
  MaxFilter<std::int64_t> filter_;
  Instant interval_start_;
  std::int64_t acked_ = 0;
};

/// Recognises a token-bucket policer, whose bursts make the bandwidth look far higher than it is:
/// two intervals in a row lose a fifth of what they deliver, and deliver at the same rate.
///
///   idle -- a loss --> sampling -- two such intervals --> policed -- 48 rounds --> idle
class PolicerDetector {
 public:
  struct Totals {
    std::int64_t delivered = 0;
    std::int64_t lost = 0;
    std::uint64_t round = 0;
    Instant at;
  };

  [[nodiscard]] bool policed() const { return state_ == State::policed; }
  [[nodiscard]] Rate rate() const { return rate_; }
  void reset() { *this = {}; }

  /// Intervals begin and end with a loss, when the bucket is empty.
  void on_ack(const Totals& now, bool loss, bool app_limited) {
    const auto rounds = now.round - start_.round;
    if (policed()) {
      if (rounds >= policed_rounds) reset();
    } else if (app_limited || (state_ == State::sampling && rounds > longest_interval)) {
      reset();
    } else if (loss && state_ == State::idle) {
      state_ = State::sampling;
      start_ = now;
    } else if (loss && rounds >= shortest_interval) {
      end_interval(now);
    }
  }

 private:
  enum class State : std::uint8_t { idle, sampling, policed };

  static constexpr std::uint64_t shortest_interval = 4;
  static constexpr std::uint64_t longest_interval = 16;
  static constexpr std::uint64_t policed_rounds = 48;

  void end_interval(const Totals& now) {
    const auto delivered = now.delivered - start_.delivered;
    if (delivered == 0 || 5 * (now.lost - start_.lost) < delivered) return;
    const Rate rate = rate_of(delivered, now.at - start_.at);
    if (std::abs(rate - rate_) <= rate_ / 8) state_ = State::policed;
    rate_ = policed() ? (rate + rate_) / 2 : rate;
    start_ = now;
  }

  Totals start_;
  Rate rate_ = 0;
  State state_ = State::idle;
};

}  // namespace syngate::tcp
