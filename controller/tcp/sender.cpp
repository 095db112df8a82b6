#include "tcp/sender.hpp"

namespace syngate::tcp {

void Sender::start(Position snd_una, std::int64_t cwnd, bool sack) {
  SYNGATE_CHECK(!started_);
  snd_una_ = snd_una;
  snd_nxt_ = std::max(snd_nxt_, snd_una);
  congestion_.set_cwnd(cwnd);
  sack_ = sack;
  started_ = true;
  arm_timers();
}

std::int64_t Sender::pipe() const {
  return std::max<std::int64_t>(scoreboard_.pipe() - dupacks_ * mss_, 0);
}

bool Sender::may_send(std::int64_t bytes) const {
  return pipe() + bytes <= cwnd() || scoreboard_.pipe() == 0 || tlp_due_;
}

std::int64_t Sender::bytes_per_round() const {
  return bbr_ && bbr_->bw() > 0 ? std::min(bytes_in(rtt_.srtt(), bbr_->bw()), cwnd()) : cwnd();
}

void Sender::start_bbr() {
  if (algorithm_ != Congestion::bbr || bbr_ || !started_) return;
  bbr_ = std::make_unique<Bbr>(congestion_.cwnd(), flight());
}

// A large window that is sent in bursts overflows a shallow buffer long before the link is full.
// The gains are Linux's, and leave the window room to grow.
void Sender::pace_window() {
  if (!window_pacer_) {
    if (cwnd() <= 2 * CongestionWindow::initial(mss_) || !rtt_.known()) return;
    window_pacer_ = std::make_unique<Pacer>(0, context_.now);
  }
  const double gain = congestion_.in_slow_start() ? 2 : 1.2;
  window_pacer_->set_rate(gain * rate_of(std::max(cwnd(), pipe()), rtt_.srtt()));
}

std::int64_t Sender::pacing_allowance() {
  if (algorithm_ != Congestion::bbr) pace_window();
  if (!pacer()) return std::numeric_limits<std::int64_t>::max();
  if (tlp_due_) return mss_;
  const auto bytes = pacer()->allowance(mss_, context_.now);
  if (bytes == 0) context_.paced_until = std::max(context_.paced_until, pacing_deadline());
  return bytes;
}

void Sender::rest(bool starved) {
  if (pacer()) pacer()->rest();
  if (!bbr_ || pipe() + mss_ > cwnd() || scoreboard_.has_losses()) return;
  starved ? bbr_->on_app_limited(pipe()) : bbr_->on_window_limited(pipe());
}

void Sender::end_idle() {
  if (idle_since_ == never) return;
  congestion_.restart_after(context_.now - std::exchange(idle_since_, never), rtt_.rto(), mss_);
  if (cwnd() <= CongestionWindow::initial(mss_)) window_pacer_.reset();
}

void Sender::send(SentSegment segment) {
  SYNGATE_CHECK(!fin_sent_ && segment.begin == snd_nxt_);
  if (2 * (pipe() + segment.size()) > cwnd()) start_bbr();
  if (bbr_) segment.rate = bbr_->on_send(segment.size(), flight());
  fin_sent_ = segment.fin;
  snd_nxt_ = segment.end();
  scoreboard_.append(segment, static_cast<std::uint16_t>(mss_), context_.now);
  note_sent(segment);
  arm_tlp();
  // cwnd grows only while the sender is cwnd-limited (RFC 7661).
  const auto used = congestion_.in_slow_start() ? 2 * pipe() : pipe() + mss_;
  if (used > cwnd()) cwnd_limited_until_ = snd_nxt_;
}

std::optional<std::size_t> Sender::due_retransmission() {
  if (!scoreboard_.has_losses()) return std::nullopt;
  const auto index = scoreboard_.first_lost();
  if (!may_send(std::min(scoreboard_[index].size(), mss_))) return std::nullopt;
  return index;
}

const SentSegment& Sender::retransmit(std::size_t index) {
  const auto size = std::min(scoreboard_[index].size(), mss_);
  const RateStamp rate = bbr_ ? bbr_->on_send(size, flight()) : RateStamp{};
  const auto& sent =
      scoreboard_.resend(index, static_cast<std::uint16_t>(mss_), rate, context_.now);
  context_.count(Counter::segments_retransmitted);
  ++retransmissions_;
  if (ca_state_ == CaState::open) undo_.disarm();
  undo_.on_retransmission(sent, context_.now);
  if (index == 0) rto_at_ = never;
  if (ca_state_ == CaState::loss) cwnd_limited_until_ = snd_nxt_;
  note_sent(sent);
  return sent;
}

void Sender::note_sent(const SentSegment& segment) {
  congestion_.note_sent(segment.size());
  if (window_pacer_) window_pacer_->on_sent(segment.size());
  if (std::exchange(tlp_due_, false)) {
    tlp_end_seq_ = snd_nxt_;
    tlp_is_retrans_ = segment.retransmitted;
    context_.count(Counter::loss_probes);
  }
  if (started_ && rto_at_ == never) rto_at_ = context_.now + rtt_.rto(backoff_);
}

void Sender::arm_timers() {
  rto_at_ = scoreboard_.empty() ? never : context_.now + rtt_.rto(backoff_);
  arm_tlp();
}

// RFC 8985 7.2.
void Sender::arm_tlp() {
  tlp_at_ = never;
  if (!sack_ || scoreboard_.empty() || ca_state_ > CaState::cwr || tlp_end_seq_) return;
  const Duration delayed_ack = scoreboard_.size() == 1 ? 200ms : 2ms;
  const Duration wait = rtt_.known() ? 2 * rtt_.srtt() + delayed_ack : 1s;
  tlp_at_ = std::min(context_.now + wait, rto_at_);
}

Delivery Sender::record(const Acknowledgment& ack) {
  Delivery delivery{context_.now - rtt_.min_rtt()};
  scoreboard_.acknowledge(ack.number, delivery);
  if (!sack_ && delivery.includes_retransmission) delivery.timed_from.reset();
  if (!ack.blocks().empty()) scoreboard_.acknowledge_selectively(ack.blocks(), delivery);
  snd_una_ = std::max(snd_una_, ack.number);
  rack_.on_delivery(delivery, context_.now);
  if (ack.dsack) context_.count(Counter::dsacks_received);
  return delivery;
}

void Sender::sample_rtt(const Acknowledgment& ack, const Delivery& delivery, bool progress) {
  // Karn's rule: a retransmission is timed only by its timestamp, which is good to 1 ms.
  if (delivery.timed_from && !delivery.includes_retransmission) {
    rtt_.sample(context_.now - *delivery.timed_from);
    congestion_.note_rtt(snd_una_, snd_nxt_, context_.now - *delivery.timed_from);
  } else if (progress && ack.echoed) {
    rtt_.sample(context_.now - *ack.echoed);
  } else if (!ack.stamped) {
    return;  // Keep the back-off: if the RTT has grown, a shorter RTO never gives a sample.
  }
  if (progress) backoff_ = 0;
}

bool Sender::is_spurious(const Acknowledgment& ack) {
  if (undo_.counts_dsack(ack)) {
    rack_.on_dsack(snd_una_, snd_nxt_);
    if (undo_.on_dsack(*ack.dsack)) return true;
  }
  if (!undo_.echoes_original(ack)) return false;
  if (ca_state_ == CaState::recovery) rack_.on_dsack(snd_una_, snd_nxt_);
  return true;
}

// RFC 8985 7.4: a probe that repaired a loss must still cost a reduction.
void Sender::process_tlp_ack(const Acknowledgment& ack, bool progress) {
  if (!tlp_end_seq_ || ack.number < *tlp_end_seq_) return;
  const bool both_arrived = (ack.dsack && ack.dsack->end == tlp_end_seq_) ||
                            (!progress && ack.bare && ack.blocks().empty());
  if (tlp_is_retrans_ && !both_arrived) {
    if (ack.number == tlp_end_seq_) return;
    if (ca_state_ == CaState::open && algorithm_ != Congestion::bbr) {
      congestion_.begin_reduction(snd_nxt_ - snd_una_, mss_);
      congestion_.end_reduction();
      undo_.disarm();
    }
  }
  tlp_end_seq_.reset();
}

// NewReno's loss detection (RFC 6582), for peers without SACK. Returns the bytes to add to those
// delivered: a duplicate counts when it comes, and so not again when its segment is acknowledged.
std::int64_t Sender::count_dupacks(const Acknowledgment& ack, std::int64_t newly_acked) {
  const auto before = dupacks_;
  if (scoreboard_.empty() || (newly_acked > 0 && ca_state_ != CaState::recovery)) {
    dupacks_ = 0;
  } else if (newly_acked > 0) {
    dupacks_ -= std::min(dupacks_, (newly_acked - 1) / mss_);
    if (!scoreboard_[0].retransmitted) scoreboard_.mark_lost(0);
  } else if (ack.bare && ack.number == snd_una_ && ca_state_ != CaState::loss) {
    dupacks_ = std::min(dupacks_ + 1, static_cast<std::int64_t>(scoreboard_.size()));
    if (dupacks_ == 3 && ca_state_ != CaState::recovery) scoreboard_.mark_lost(0);
  }
  return (dupacks_ - before) * mss_;
}

void Sender::detect_losses(std::int64_t lost_before) {
  if (sack_)
    reo_timeout_at_ = rack_.detect(scoreboard_, rtt_, ca_state_ > CaState::cwr, context_.now);
  const bool begins = scoreboard_.has_losses() && ca_state_ <= CaState::cwr &&
                      scoreboard_[scoreboard_.first_lost()].begin >= forgiven_until_;
  if (begins) {
    context_.count(Counter::recoveries);
    enter_reduction(CaState::recovery);
  }
  if (bbr_) bbr_->on_lost(scoreboard_.lost_bytes() - lost_before, flight());
}

void Sender::enter_reduction(CaState state) {
  start_bbr();
  if (ca_state_ == CaState::open) {
    congestion_.begin_reduction(snd_nxt_ - snd_una_, mss_);
    cwr_due_ = true;
    undo_.disarm();
    if (state != CaState::cwr) undo_.arm(snd_una_);
  }
  SYNGATE_CHECK(state > ca_state_ || state == CaState::loss);
  ca_state_ = state;
  high_seq_ = snd_nxt_;
  if (bbr_) bbr_->on_reduction(flight());
  if (state != CaState::cwr) {
    tlp_at_ = never;
    tlp_end_seq_.reset();
    tlp_due_ = false;
  }
}

void Sender::leave_reduction() {
  if (ca_state_ != CaState::loss) congestion_.end_reduction();
  if (ca_state_ != CaState::cwr) rack_.on_recovery_end();
  transition(ca_state_, {CaState::cwr, CaState::recovery, CaState::loss}, CaState::open);
  if (bbr_) bbr_->on_reduction_end(false);
}

void Sender::undo_reduction() {
  context_.count(Counter::recoveries_undone);
  congestion_.undo();
  if (bbr_) bbr_->on_reduction_end(true);
  scoreboard_.forget_losses();
  undo_.disarm();
  ca_state_ = CaState::open;
}

void Sender::update_window(const Arrival& arrival) {
  const bool was_closed = snd_wnd() == 0;
  snd_wnd_.update(arrival, snd_una_);
  // The peer has discarded what was sent into its closed window.
  if (was_closed && snd_wnd() > 0 && backoff_ > 0) retransmit_all();
}

void Sender::on_ack(const Acknowledgment& ack) {
  SYNGATE_CHECK(ack.number <= snd_nxt_);
  const auto prior_snd_una = snd_una_;
  const auto prior_pipe = pipe();
  const bool was_reducing = ca_state_ == CaState::cwr || ca_state_ == CaState::recovery;
  const auto delivery = record(ack);
  const bool progress = snd_una_ > prior_snd_una;
  sample_rtt(ack, delivery, progress);
  process_tlp_ack(ack, progress);

  if (is_spurious(ack)) undo_reduction();
  // The peer repeats ECE until it sees CWR, so it counts only for data sent after that.
  const bool fresh_echo = ack.ece && snd_una_ > high_seq_;
  if (ca_state_ != CaState::open && snd_una_ >= high_seq_) leave_reduction();
  const auto lost_before = scoreboard_.lost_bytes();
  auto delivered = delivery.bytes;
  if (!sack_) {
    delivered = std::max<std::int64_t>(delivered + count_dupacks(ack, snd_una_ - prior_snd_una), 0);
  }
  if (ack.ece) undo_.disarm();
  if (fresh_echo && ca_state_ == CaState::open) {
    context_.count(Counter::ecn_reductions);
    enter_reduction(CaState::cwr);
  }
  detect_losses(lost_before);

  // Only bytes that move snd_una grow the window. A duplicate ACK has already made room for one
  // segment, by taking another out of the pipe (RFC 3042 section 2).
  const auto acked = std::min(delivery.bytes, snd_una_ - prior_snd_una);
  if (bbr_) {
    bbr_->on_ack({delivery, delivered, prior_pipe, progress}, flight());
  } else if (ca_state_ == CaState::cwr || ca_state_ == CaState::recovery) {
    congestion_.reduce(delivered, pipe(), mss_, progress);
  } else if (!was_reducing && acked > 0 && prior_snd_una < cwnd_limited_until_) {
    congestion_.grow({acked, 0, mss_, rtt_.srtt(), context_.now});
  }
  if (progress) {
    tlp_due_ = false;
    arm_timers();
    if (scoreboard_.empty()) idle_since_ = context_.now;
  }
}

void Sender::retransmit_all() {
  scoreboard_.mark_all_lost();
  forgiven_until_ = snd_nxt_;
}

void Sender::enter_loss() {
  context_.count(Counter::timeouts);
  if (backoff_ > 0) undo_.disarm();
  enter_reduction(CaState::loss);
  congestion_.on_rto(mss_);
  if (scoreboard_[0].sacked || backoff_ > 1) scoreboard_.forget_sacks();
  const auto lost_before = scoreboard_.lost_bytes();
  scoreboard_.mark_all_lost();
  dupacks_ = 0;
  if (bbr_) bbr_->on_lost(scoreboard_.lost_bytes() - lost_before, flight());
  reo_timeout_at_ = never;
  rto_at_ = context_.now + rtt_.rto(++backoff_);
}

bool Sender::on_time() {
  const auto now = context_.now;
  if (reo_timeout_at_ <= now) {
    detect_losses(scoreboard_.lost_bytes());
    if (ca_state_ == CaState::recovery) congestion_.reduce(0, pipe(), mss_, true);
  }
  if (tlp_at_ <= now) {
    tlp_at_ = never;
    tlp_due_ = true;
    rto_at_ = now + rtt_.rto(backoff_);
  }
  if (rto_at_ > now) return false;
  enter_loss();
  return true;
}

void Sender::stop() {
  rto_at_ = tlp_at_ = reo_timeout_at_ = never;
  tlp_due_ = false;
}

}  // namespace syngate::tcp
