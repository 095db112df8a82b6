// RACK (RFC 8985): a segment is lost once one sent later has arrived and a margin has passed.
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

  /// A needless retransmission widens the margin, once a round trip.
  void on_duplicate_report(Position acked, Position sent) {
    reordering_seen_ = true;
    if (acked < widened_until_) return;
    widened_until_ = sent;
    margin_steps_ = std::min(margin_steps_ + 1, 64);
    recoveries_left_ = 16;
  }

  void on_recovery_end() {
    if (recoveries_left_ > 0) --recoveries_left_;
    if (recoveries_left_ == 0) margin_steps_ = 1;
  }

  /// Marks the losses, and returns when to look again.
  Instant detect(Scoreboard& board, const RttEstimator& rtt, bool recovering, Instant now) const {
    if (!order_) return never;
    Duration wait = rtt_;
    if (reordering_seen_ || (!recovering && board.sacked_segments() < 3)) {
      wait += std::min(margin_steps_ * rtt.least() / 4, rtt.smoothed());
    }
    const auto spared = board.mark_lost_before(*order_, now - wait);
    return spared ? *spared + wait : never;
  }

 private:
  std::optional<std::uint32_t> order_;
  Duration rtt_{};
  Position widened_until_ = 0;
  int margin_steps_ = 1;
  std::uint8_t recoveries_left_ = 0;
  bool reordering_seen_ = false;
};

}  // namespace syngate::tcp
