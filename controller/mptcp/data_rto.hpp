// The retransmission timer of the data level (RFC 8684 3.3.6). It runs while data, the DATA_FIN or
// the client's key awaits a DATA_ACK.
#pragma once

#include <algorithm>

#include "tcp/user_timeout.hpp"

namespace syngate::mptcp {

class DataRto {
 public:
  [[nodiscard]] bool running() const { return due_at_ != never; }
  [[nodiscard]] Instant deadline() const { return due_at_; }
  /// Expiries since the last progress.
  [[nodiscard]] unsigned backoff() const { return backoff_; }
  /// Runs only for the DATA_FIN: a slow reader may leave data without a DATA_ACK for long.
  [[nodiscard]] const tcp::UserTimer& user_timer() const { return user_timer_; }

  void start(Instant now, Duration rto, bool data_fin_sent) {
    SYNGATE_CHECK(!running());
    due_at_ = now + std::min<Duration>(rto * (1 << backoff_), std::chrono::seconds(60));
    if (data_fin_sent) user_timer_.start(now);
  }
  void on_expiry() {
    SYNGATE_CHECK(running());
    due_at_ = never;
    backoff_ += backoff_ < 9;
  }
  /// `data_pending` says that more than the DATA_FIN was unacknowledged before this DATA_ACK.
  void on_data_ack(bool progress, bool data_pending) {
    if (data_pending) user_timer_.stop();
    if (!progress) return;
    due_at_ = never;
    backoff_ = 0;
  }
  void stop() {
    due_at_ = never;
    user_timer_.stop();
  }

 private:
  Instant due_at_ = never;
  tcp::UserTimer user_timer_;
  std::uint8_t backoff_ = 0;
};

}  // namespace syngate::mptcp
