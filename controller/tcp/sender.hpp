// Loss recovery and congestion control: when a connection may send, and what it must retransmit.
//
// The states have Linux's names:
//
//          ECN echo         loss               RTO (from any state)
//   open -----------> cwr --------> recovery ----------------------> loss
//     ^  `----------- loss ------------^                               |
//     `------ snd_una reaches high_seq, or the loss was spurious ------'
//
// CongestionWindow holds the first window. A sender that uses BBR makes its Bbr once it fills half
// of that or loses a segment, so connections that only exchange short messages do not pay for it.
#pragma once

#include <memory>
#include <optional>

#include "tcp/acknowledgment.hpp"
#include "tcp/bbr.hpp"
#include "tcp/congestion_window.hpp"
#include "tcp/rack.hpp"
#include "tcp/rtt_estimator.hpp"
#include "tcp/scoreboard.hpp"
#include "tcp/send_window.hpp"
#include "tcp/undo.hpp"

namespace syngate::tcp {

class Sender {
 public:
  Sender(Context& context, Congestion algorithm)
      : context_(context),
        algorithm_(algorithm == Congestion::automatic ? context.host_congestion : algorithm) {}

  [[nodiscard]] Position snd_una() const { return snd_una_; }
  [[nodiscard]] Position snd_nxt() const { return snd_nxt_; }
  [[nodiscard]] const Scoreboard& scoreboard() const { return scoreboard_; }
  [[nodiscard]] const RttEstimator& rtt() const { return rtt_; }
  [[nodiscard]] std::int64_t cwnd() const { return bbr_ ? bbr_->cwnd() : congestion_.cwnd(); }
  [[nodiscard]] Congestion algorithm() const { return algorithm_; }
  /// What the path is expected to deliver in one srtt.
  [[nodiscard]] std::int64_t bytes_per_round() const;
  /// 0 if it is not paced.
  [[nodiscard]] Rate pacing_rate() const { return pacer() ? pacer()->rate() : 0; }
  [[nodiscard]] std::int64_t snd_wnd() const { return snd_wnd_.size(); }
  [[nodiscard]] std::int64_t max_snd_wnd() const { return snd_wnd_.max_size(); }
  /// The right edge of the peer's window.
  [[nodiscard]] Position window_end() const {
    return std::max(snd_una_, first_position) + snd_wnd();
  }
  [[nodiscard]] bool fin_sent() const { return fin_sent_; }
  [[nodiscard]] bool fin_acked() const { return fin_sent_ && snd_una_ == snd_nxt_; }
  [[nodiscard]] std::uint32_t retransmissions() const { return retransmissions_; }
  [[nodiscard]] unsigned backoff() const { return backoff_; }
  RttEstimator& rtt() { return rtt_; }
  CongestionWindow& congestion() { return congestion_; }

  void set_mss(std::int64_t mss) { mss_ = mss; }
  /// The handshake has ended, and everything before `snd_una` is acknowledged. Until then no timer
  /// runs, so data before the handshake's end is sent only once.
  void start(Position snd_una, std::int64_t cwnd, bool sack);

  [[nodiscard]] bool may_send(std::int64_t bytes) const;
  /// How many bytes pacing lets leave now. Ask only with a segment ready: 0 starts a timer.
  std::int64_t pacing_allowance();
  /// Something other than pacing has stopped the sending. `starved` says that data ran out.
  void rest(bool starved);
  /// Comes before new data is sized and sent, since cwnd decays during a pause.
  void end_idle();
  [[nodiscard]] std::int64_t cwnd_room() const { return cwnd() - pipe(); }
  /// The next segment is a probe or carries CWR, so it cannot be part of a large send.
  [[nodiscard]] bool sends_singly() const { return tlp_due_ || cwr_due_; }
  /// `segment` may be a large send.
  void send(SentSegment segment);
  /// The segment to send again, if there is one and the window has room for it.
  std::optional<std::size_t> due_retransmission();
  const SentSegment& retransmit(std::size_t index);
  /// A tail loss probe is due: one new segment, or else the last one again.
  [[nodiscard]] bool tlp_due() const { return tlp_due_; }
  /// The next new data announces a reduction with CWR (RFC 3168 6.1.2).
  bool take_cwr() { return std::exchange(cwr_due_, false); }

  void on_syn_window(std::int64_t window) { snd_wnd_.open(window); }
  /// Must come before on_ack() for the same segment.
  void update_window(const Arrival& arrival);
  void on_ack(const Acknowledgment& ack);
  /// Retransmits all that is in flight, without reducing cwnd for it.
  void retransmit_all();
  /// Returns true for a retransmission timeout.
  bool on_time();
  [[nodiscard]] Instant deadline() const { return std::min({rto_at_, tlp_at_, reo_timeout_at_}); }
  [[nodiscard]] Instant pacing_deadline() const { return pacer() ? pacer()->deadline() : never; }
  void stop();

 private:
  [[nodiscard]] std::int64_t pipe() const;
  [[nodiscard]] Bbr::Flight flight() const { return {context_.now, pipe(), mss_, rtt_, ca_state_}; }
  [[nodiscard]] Pacer* pacer() const { return bbr_ ? &bbr_->pacer() : window_pacer_.get(); }
  void start_bbr();
  void pace_window();
  Delivery record(const Acknowledgment& ack);
  void sample_rtt(const Acknowledgment& ack, const Delivery& delivery, bool progress);
  bool is_spurious(const Acknowledgment& ack);
  void process_tlp_ack(const Acknowledgment& ack, bool progress);
  std::int64_t count_dupacks(const Acknowledgment& ack, std::int64_t newly_acked);
  void detect_losses(std::int64_t lost_before);
  void undo_reduction();
  void enter_reduction(CaState state);
  void leave_reduction();
  void note_sent(const SentSegment& segment);
  void arm_timers();
  void arm_tlp();
  void enter_loss();

  Context& context_;
  Scoreboard scoreboard_;
  RttEstimator rtt_;
  Rack rack_;
  std::unique_ptr<Bbr> bbr_;
  std::unique_ptr<Pacer> window_pacer_;  ///< For the other algorithms, once cwnd is large.
  SendWindow snd_wnd_;
  Undo undo_;
  Position snd_una_;
  Position snd_nxt_ = first_position;
  Position high_seq_;  ///< snd_nxt when the present reduction began.
  Position cwnd_limited_until_;
  Position forgiven_until_;              ///< Losses before it are not signs of congestion.
  std::optional<Position> tlp_end_seq_;  ///< Set while a tail loss probe is unanswered.
  std::int64_t mss_ = 536;
  std::int64_t dupacks_ = 0;  ///< Without SACK, each counts as one delivered segment.
  Instant idle_since_ = never;
  Instant rto_at_ = never;
  Instant tlp_at_ = never;
  Instant reo_timeout_at_ = never;
  unsigned backoff_ = 0;
  std::uint32_t retransmissions_ = 0;
  CaState ca_state_ = CaState::open;
  Congestion algorithm_;
  bool started_ = false;
  bool sack_ = false;
  bool fin_sent_ = false;
  bool tlp_due_ = false;
  bool tlp_is_retrans_ = false;
  bool cwr_due_ = false;
  CongestionWindow congestion_{algorithm_};
};

}  // namespace syngate::tcp
