// Delivery rate sampling (draft-ietf-ccwg-bbr 4.1): how fast the path delivered the bytes between a
// segment's transmission and its acknowledgment.
#pragma once

#include <algorithm>
#include <optional>

#include "tcp/scoreboard.hpp"

namespace syngate::tcp {

/// Bytes a microsecond.
using Rate = double;

inline Rate rate_of(std::int64_t bytes, Duration time) {
  return static_cast<double>(bytes) / static_cast<double>(std::max<Duration>(time, 1us).count());
}
inline std::int64_t bytes_in(Duration time, Rate rate) {
  return static_cast<std::int64_t>(rate * static_cast<double>(time.count()));
}

struct RateSample {
  std::int64_t prior_delivered = 0;  ///< C.delivered when the segment was sent.
  std::optional<Rate> rate;          ///< None if the interval was too short to trust.
  bool app_limited = false;
};

class RateSampler {
 public:
  explicit RateSampler(Instant now) : delivered_time_(now), first_send_time_(now) {}

  /// C.delivered: all bytes that were acknowledged, cumulatively or selectively.
  [[nodiscard]] std::int64_t delivered() const { return delivered_; }
  [[nodiscard]] bool app_limited() const { return app_limited_until_ != 0; }

  /// What a segment that is sent now must remember. `pipe` does not include it.
  RateStamp stamp(std::int64_t pipe, Instant now) {
    if (pipe == 0) delivered_time_ = first_send_time_ = now;
    return {static_cast<std::uint32_t>(delivered_), age(delivered_time_, now),
            age(first_send_time_, now), app_limited()};
  }
  /// Samples understate the path until all that is in flight now has been delivered.
  void mark_app_limited(std::int64_t pipe) {
    app_limited_until_ = std::max<std::int64_t>(delivered_ + pipe, 1);
  }

  /// `bytes` differs from the delivery's own count for a peer without SACK.
  std::optional<RateSample> on_ack(const Delivery& delivery, std::int64_t bytes, Duration min_rtt,
                                   Instant now) {
    delivered_ += bytes;
    if (bytes > 0) delivered_time_ = now;
    if (delivered_ > app_limited_until_) app_limited_until_ = 0;
    if (!delivery.latest_order) return std::nullopt;

    const RateStamp& stamp = delivery.latest_stamp;
    first_send_time_ = delivery.latest_sent_at;
    const std::int64_t since = static_cast<std::uint32_t>(delivered_) - stamp.delivered;
    RateSample sample{.prior_delivered = delivered_ - since, .app_limited = stamp.app_limited};
    // ACKs may come in a burst, but the path cannot have delivered faster than we sent.
    const Duration ack_elapsed = now - delivery.latest_sent_at + Duration{stamp.delivered_age};
    const Duration interval = std::max(ack_elapsed, Duration{stamp.first_send_age});
    if (interval >= min_rtt) sample.rate = rate_of(since, interval);
    return sample;
  }

 private:
  static std::uint32_t age(Instant then, Instant now) {
    return static_cast<std::uint32_t>(std::min<std::int64_t>((now - then).count(), 0xffff'ffff));
  }

  std::int64_t delivered_ = 0;
  std::int64_t app_limited_until_ = 0;
  Instant delivered_time_;
  Instant first_send_time_;
};

}  // namespace syngate::tcp
