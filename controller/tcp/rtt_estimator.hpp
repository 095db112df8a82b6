// Round-trip time and the retransmission timeout (RFC 6298).
#pragma once

#include <algorithm>

#include "tcp/context.hpp"

namespace syngate::tcp {

class RttEstimator {
 public:
  static constexpr Duration max_rto = 60s;

  void sample(Duration rtt) {
    rtt = std::max<Duration>(rtt, 1us);
    if (known()) {
      rttvar_ += (std::chrono::abs(srtt_ - rtt) - rttvar_) / 4;
      srtt_ += (rtt - srtt_) / 8;
      min_rtt_ = std::min(min_rtt_, rtt);
    } else {
      srtt_ = min_rtt_ = rtt;
      rttvar_ = rtt / 2;
    }
    // Like Linux, this bounds 4 * RTTVAR below by 200 ms. Section 2.4 bounds the RTO by 1 s.
    rto_ = std::min(srtt_ + std::max<Duration>(4 * rttvar_, 200ms), max_rto);
  }
  /// The RTO to use until there is a sample.
  void set_initial_rto(Duration rto) {
    if (!known()) rto_ = rto;
  }

  [[nodiscard]] bool known() const { return srtt_ > 0us; }
  [[nodiscard]] Duration srtt() const { return srtt_; }
  [[nodiscard]] Duration min_rtt() const { return min_rtt_; }
  [[nodiscard]] Duration rto(unsigned backoff = 0) const {
    return std::min(rto_ * (1 << std::min(backoff, 12U)), max_rto);
  }

 private:
  Duration srtt_{};
  Duration rttvar_{};
  Duration min_rtt_{};
  Duration rto_ = 1s;
};

}  // namespace syngate::tcp
