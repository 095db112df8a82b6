// HyStart++ (RFC 9406): leaves the first slow start when delay grows, before losses do it.
#pragma once

#include <algorithm>
#include <utility>

#include "tcp/context.hpp"
#include "tcp/position.hpp"

namespace syngate::tcp {

class HyStart {
 public:
  /// Returns false once slow start should end.
  bool on_ack(Position snd_una, Position snd_nxt, Duration rtt) {
    if (snd_una > window_end_) {
      window_end_ = snd_nxt;
      last_round_min_rtt_ = std::exchange(current_round_min_rtt_, Duration::max());
      samples_ = 0;
      if (in_css() && ++css_rounds_ == 5) return false;
    }
    current_round_min_rtt_ = std::min(current_round_min_rtt_, rtt);
    if (++samples_ < 8 || last_round_min_rtt_ == Duration::max()) return true;
    if (in_css()) {
      if (current_round_min_rtt_ < css_baseline_min_rtt_) css_baseline_min_rtt_ = {};
    } else if (current_round_min_rtt_ >=
               last_round_min_rtt_ + std::clamp<Duration>(last_round_min_rtt_ / 8, 4ms, 16ms)) {
      css_baseline_min_rtt_ = current_round_min_rtt_;
      css_rounds_ = 0;
    }
    return true;
  }

  /// Conservative Slow Start, which grows at a quarter of the pace.
  [[nodiscard]] bool in_css() const { return css_baseline_min_rtt_ > 0us; }

 private:
  Position window_end_;
  Duration last_round_min_rtt_ = Duration::max();
  Duration current_round_min_rtt_ = Duration::max();
  Duration css_baseline_min_rtt_{};
  unsigned samples_ = 0;
  unsigned css_rounds_ = 0;
};

}  // namespace syngate::tcp
