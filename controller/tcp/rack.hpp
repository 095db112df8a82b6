// RACK (RFC 8985): a segment is lost once one sent later has arrived and the reordering window
// (reo_wnd) has passed.
#pragma once

#include <algorithm>

#include "tcp/rtt_estimator.hpp"
#include "tcp/scoreboard.hpp"

namespace syngate::tcp {

class Rack {
 public:
  void on_delivery(const Delivery& delivery, Instant now) {
    reordering_seen_ |= delivery.reordered;
    if (!delivery.latest_order) return;
    rtt_ = now - delivery.latest_sent_at;
    if (!order_ || sent_before(*order_, *delivery.latest_order)) order_ = delivery.latest_order;
  }

  /// A spurious retransmission widens reo_wnd, at most once a round trip (6.2, step 4).
  void on_dsack(Position snd_una, Position snd_nxt) {
    reordering_seen_ = true;
    if (snd_una < dsack_round_) return;
    dsack_round_ = snd_nxt;
    reo_wnd_mult_ = std::min(reo_wnd_mult_ + 1, 64);
    reo_wnd_persist_ = 16;
  }

  void on_recovery_end() {
    if (reo_wnd_persist_ > 0) --reo_wnd_persist_;
    if (reo_wnd_persist_ == 0) reo_wnd_mult_ = 1;
  }

  /// Marks the losses, and returns when to look again.
  Instant detect(Scoreboard& scoreboard, const RttEstimator& rtt, bool recovering,
                 Instant now) const {
    if (!order_) return never;
    Duration reo_wnd{};
    if (reordering_seen_ || (!recovering && scoreboard.sacked_segments() < 3)) {
      reo_wnd = std::min(reo_wnd_mult_ * rtt.min_rtt() / 4, rtt.srtt());
    }
    const Duration wait = rtt_ + reo_wnd;
    const auto spared = scoreboard.mark_lost_before(*order_, now - wait);
    return spared ? *spared + wait : never;
  }

 private:
  std::optional<std::uint32_t> order_;  ///< Of the last sent among the delivered segments.
  Duration rtt_{};
  Position dsack_round_;
  int reo_wnd_mult_ = 1;
  std::uint8_t reo_wnd_persist_ = 0;
  bool reordering_seen_ = false;
};

}  // namespace syngate::tcp
