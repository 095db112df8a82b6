// HyStart++ (RFC 9406): leaves the first slow start when delay grows, before losses do it.
#pragma once

#include <algorithm>

#include "tcp/context.hpp"
#include "tcp/range_set.hpp"

namespace syngate::tcp {

class HyStart {
 public:
  /// Returns false once slow start should end.
  bool on_ack(Position acked, Position sent, Duration rtt) {
    if (acked > round_end_) {
      round_end_ = sent;
      last_round_ = std::exchange(this_round_, Duration::max());
      samples_ = 0;
      if (cautious() && ++cautious_rounds_ == 5) return false;
    }
    this_round_ = std::min(this_round_, rtt);
    if (++samples_ < 8 || last_round_ == Duration::max()) return true;
    if (cautious()) {
      if (this_round_ < baseline_) baseline_ = {};
    } else if (this_round_ >= last_round_ + std::clamp<Duration>(last_round_ / 8, 4ms, 16ms)) {
      baseline_ = this_round_;
      cautious_rounds_ = 0;
    }
    return true;
  }

  /// Conservative slow start, which grows at a quarter of the pace.
  [[nodiscard]] bool cautious() const { return baseline_ > 0us; }

 private:
  Position round_end_ = 0;
  Duration last_round_ = Duration::max();
  Duration this_round_ = Duration::max();
  Duration baseline_{};
  unsigned samples_ = 0;
  unsigned cautious_rounds_ = 0;
};

}  // namespace syngate::tcp
