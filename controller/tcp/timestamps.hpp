// The timestamps option and PAWS (RFC 7323). The clock ticks once a millisecond.
#pragma once

#include <optional>

#include "tcp/context.hpp"
#include "wire/options.hpp"

namespace syngate::tcp {

class TimestampClock {
 public:
  explicit TimestampClock(std::uint32_t offset) : offset_(offset) {}

  [[nodiscard]] bool agreed() const { return ts_recent_at_ != never; }
  [[nodiscard]] wire::Timestamps option(Instant now) const { return {tick(now), ts_recent_}; }

  /// Sets TS.Recent, the peer's value that we echo.
  void remember(std::uint32_t value, Instant now) {
    ts_recent_ = value;
    ts_recent_at_ = now;
  }
  void forget() { ts_recent_at_ = never; }
  /// Goes on from the value in a SYN-ACK that the gate sent.
  void continue_from(std::uint32_t echo, Instant now) { offset_ += echo - tick(now); }

  [[nodiscard]] bool is_old(std::uint32_t value, Instant now) const {
    return agreed() && static_cast<std::int32_t>(value - ts_recent_) < 0 &&
           now - ts_recent_at_ < std::chrono::days(24);
  }
  /// When we sent the echoed value. Empty if the echo is implausible.
  [[nodiscard]] std::optional<Instant> time_of(std::uint32_t echo, Instant now) const {
    const std::chrono::milliseconds age(tick(now) - echo);
    if (!agreed() || echo == 0 || age > 2min) return std::nullopt;
    return std::chrono::floor<std::chrono::milliseconds>(now) - age;
  }

 private:
  [[nodiscard]] std::uint32_t tick(Instant now) const {
    return offset_ + static_cast<std::uint32_t>(now.time_since_epoch() / 1ms);
  }

  std::uint32_t offset_;
  std::uint32_t ts_recent_ = 0;
  Instant ts_recent_at_ = never;
};

}  // namespace syngate::tcp
