// TCP keep-alives (RFC 9293 3.8.4), with Linux's default count and interval of probes.
#pragma once

#include <algorithm>
#include <utility>

#include "tcp/context.hpp"

namespace syngate::tcp {

class KeepaliveTimer {
 public:
  /// An `idle` time of zero switches it off.
  KeepaliveTimer(std::chrono::seconds idle, Instant now) : heard_at_(now), idle_(idle) {}

  [[nodiscard]] bool enabled() const { return idle_ != 0s; }
  /// The first probe waits for the idle time, and for `min_idle` if that is longer.
  [[nodiscard]] Instant deadline(Duration min_idle) const {
    SYNGATE_CHECK(enabled());
    return heard_at_ + std::max<Duration>(idle_, min_idle) + probes_ * std::min(idle_, interval);
  }

  /// The probes start now at the earliest, and not all at once for the time that has passed.
  void set_idle(std::chrono::seconds idle, Instant now) {
    if (std::exchange(idle_, idle) == idle) return;
    heard_at_ = std::max(heard_at_, now - idle);
    probes_ = 0;
  }
  void on_segment(Instant now) {
    heard_at_ = now;
    probes_ = 0;
  }
  /// Call at the deadline. False if the peer has left all probes unanswered.
  bool take_probe() { return probes_++ < max_probes; }

 private:
  static constexpr int max_probes = 9;
  static constexpr std::chrono::seconds interval = 75s;

  Instant heard_at_;
  std::chrono::seconds idle_;
  std::uint8_t probes_ = 0;
};

}  // namespace syngate::tcp
