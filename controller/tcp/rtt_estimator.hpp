// Round-trip time and the retransmission timeout (RFC 6298).
#pragma once

#include <algorithm>

#include "tcp/context.hpp"

namespace syngate::tcp {

class RttEstimator {
 public:
  static constexpr Duration longest_timeout = 60s;

  void sample(Duration rtt) {
    rtt = std::max<Duration>(rtt, 1us);
    if (known()) {
      variation_ += (std::chrono::abs(smoothed_ - rtt) - variation_) / 4;
      smoothed_ += (rtt - smoothed_) / 8;
      least_ = std::min(least_, rtt);
    } else {
      smoothed_ = least_ = rtt;
      variation_ = rtt / 2;
    }
    // Like Linux, and unlike section 2.4, the floor is 200 ms on the margin and not 1 s on the sum.
    timeout_ = std::min(smoothed_ + std::max<Duration>(4 * variation_, 200ms), longest_timeout);
  }
  /// The timeout to use until there is a sample.
  void assume_timeout(Duration timeout) {
    if (!known()) timeout_ = timeout;
  }

  [[nodiscard]] bool known() const { return smoothed_ > 0us; }
  [[nodiscard]] Duration smoothed() const { return smoothed_; }
  [[nodiscard]] Duration least() const { return least_; }
  [[nodiscard]] Duration timeout(unsigned backoff = 0) const {
    return std::min(timeout_ * (1 << std::min(backoff, 12U)), longest_timeout);
  }

 private:
  Duration smoothed_{};
  Duration variation_{};
  Duration least_{};
  Duration timeout_ = 1s;
};

}  // namespace syngate::tcp
