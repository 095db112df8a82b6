#include "tcp/sender.hpp"

namespace syngate::tcp {

void Sender::start(Position place, std::int64_t window, bool sack) {
  acked_ = place;
  next_ = std::max(next_, place);
  window_.set(window);
  sack_ = sack;
  started_ = true;
  arm_timers();
}

std::int64_t Sender::pipe() const {
  return std::max<std::int64_t>(board_.pipe() - duplicates_ * mss_, 0);
}

bool Sender::may_send(std::int64_t bytes) const {
  return pipe() + bytes <= window_.size() || board_.pipe() == 0 || probe_due_;
}

const SentSegment& Sender::send(SentSegment segment) {
  if (idle_since_ != never) {
    window_.restart_after(context_.now - std::exchange(idle_since_, never), rtt_.timeout(), mss_);
  }
  segment.begin = next_;
  next_ = segment.end();
  const auto& sent = board_.append(segment, context_.now);
  note_sent(sent);
  arm_probe();
  // The window grows only while it is what holds the sender back (RFC 7661).
  const auto used = window_.in_slow_start() ? 2 * pipe() : pipe() + mss_;
  if (used > window_.size()) window_full_until_ = next_;
  return sent;
}

std::optional<std::size_t> Sender::due_retransmission() {
  if (!board_.has_losses()) return std::nullopt;
  const auto index = board_.first_lost();
  if (!may_send(std::min(board_[index].size(), mss_))) return std::nullopt;
  return index;
}

const SentSegment& Sender::resend(std::size_t index) {
  const auto& sent = board_.resend(index, static_cast<std::uint16_t>(mss_), context_.now);
  context_.count(Counter::segments_retransmitted);
  if (doubt_ && mode_ != Mode::open) {
    if (doubt_->first_resent == 0) {
      doubt_->first_resent = sent.begin;
      doubt_->first_resent_at = std::chrono::floor<std::chrono::milliseconds>(context_.now);
    }
    doubt_->unreported += sent.size();
  } else {
    doubt_.reset();
  }
  if (index == 0) timeout_at_ = never;
  if (mode_ == Mode::timed_out) window_full_until_ = next_;
  note_sent(sent);
  return sent;
}

void Sender::note_sent(const SentSegment& segment) {
  window_.note_sent(segment.size());
  if (std::exchange(probe_due_, false)) {
    probe_end_ = next_;
    probe_was_resent_ = segment.retransmitted;
    context_.count(Counter::loss_probes);
  }
  if (started_ && timeout_at_ == never) timeout_at_ = context_.now + rtt_.timeout(backoff_);
}

void Sender::arm_timers() {
  timeout_at_ = board_.empty() ? never : context_.now + rtt_.timeout(backoff_);
  arm_probe();
}

// RFC 8985 7.2.
void Sender::arm_probe() {
  probe_at_ = never;
  if (!sack_ || board_.empty() || mode_ > Mode::reducing || probe_end_ != 0) return;
  const Duration delayed_ack = board_.size() == 1 ? 200ms : 2ms;
  const Duration wait = rtt_.known() ? 2 * rtt_.smoothed() + delayed_ack : 1s;
  probe_at_ = std::min(context_.now + wait, timeout_at_);
}

Delivery Sender::record(const Acknowledgment& ack) {
  Delivery delivery{context_.now - rtt_.least()};
  board_.acknowledge(ack.place, delivery);
  if (!sack_ && delivery.includes_retransmission) delivery.timed_from.reset();
  if (!ack.blocks.empty()) board_.acknowledge_selectively(ack.blocks, delivery);
  acked_ = std::max(acked_, ack.place);
  rack_.on_delivery(delivery, context_.now);
  if (ack.duplicate_block) context_.count(Counter::dsacks_received);
  return delivery;
}

void Sender::measure(const Acknowledgment& ack, const Delivery& delivery, bool progress) {
  // Karn's rule: a retransmission is timed only by its timestamp, which is good to 1 ms.
  if (delivery.timed_from && !delivery.includes_retransmission) {
    rtt_.sample(context_.now - *delivery.timed_from);
    window_.note_rtt(acked_, next_, context_.now - *delivery.timed_from);
  } else if (progress && ack.echoed) {
    rtt_.sample(context_.now - *ack.echoed);
  } else if (!ack.stamped) {
    return;  // Only the back-off can lead to a sample if the round trip has grown.
  }
  if (progress) backoff_ = 0;
}

bool Sender::proves_needless(const Acknowledgment& ack) {
  if (!doubt_ || doubt_->first_resent == 0) return false;
  if (const auto& block = ack.duplicate_block; block && block->begin >= doubt_->from) {
    rack_.on_duplicate_report(acked_, next_);
    doubt_->unreported -= block->size();
    if (doubt_->unreported <= 0) return true;
  }
  if (ack.place <= doubt_->first_resent || doubt_->first_resent_at == never) return false;
  const auto resent_at = std::exchange(doubt_->first_resent_at, never);
  if (!ack.echoed || *ack.echoed >= resent_at) return false;
  if (mode_ == Mode::recovering) rack_.on_duplicate_report(acked_, next_);
  return true;
}

// RFC 8985 7.4: a probe that repaired a loss must still cost a reduction.
void Sender::settle_probe(const Acknowledgment& ack, bool progress) {
  if (probe_end_ == 0 || ack.place < probe_end_) return;
  const bool both_arrived = (ack.duplicate_block && ack.duplicate_block->end == probe_end_) ||
                            (!progress && ack.bare && ack.blocks.empty());
  if (probe_was_resent_ && !both_arrived) {
    if (ack.place == probe_end_) return;
    if (mode_ == Mode::open) {
      window_.begin_reduction(next_ - acked_, mss_);
      window_.end_reduction();
      doubt_.reset();
    }
  }
  probe_end_ = 0;
}

// NewReno's loss detection (RFC 6582), for peers without SACK. Returns the bytes to add to those
// delivered: a duplicate counts when it comes, and so not again when its segment is acknowledged.
std::int64_t Sender::count_duplicates(const Acknowledgment& ack, std::int64_t newly_acked) {
  const auto before = duplicates_;
  if (board_.empty() || (newly_acked > 0 && mode_ != Mode::recovering)) {
    duplicates_ = 0;
  } else if (newly_acked > 0) {
    duplicates_ -= std::min(duplicates_, (newly_acked - 1) / mss_);
    if (!board_[0].retransmitted) board_.mark_lost(0);
  } else if (ack.bare && ack.place == acked_ && mode_ != Mode::timed_out) {
    duplicates_ = std::min(duplicates_ + 1, static_cast<std::int64_t>(board_.size()));
    if (duplicates_ == 3 && mode_ != Mode::recovering) board_.mark_lost(0);
  }
  return (duplicates_ - before) * mss_;
}

void Sender::detect_losses() {
  if (sack_) reorder_at_ = rack_.detect(board_, rtt_, mode_ > Mode::reducing, context_.now);
  if (board_.has_losses() && mode_ <= Mode::reducing &&
      board_[board_.first_lost()].begin >= free_until_) {
    context_.count(Counter::recoveries);
    reduce(Mode::recovering);
  }
}

void Sender::reduce(Mode mode) {
  if (mode_ == Mode::open) {
    window_.begin_reduction(next_ - acked_, mss_);
    reduced_ = true;
    doubt_.reset();
    if (mode != Mode::reducing) doubt_.emplace(Doubt{acked_});
  }
  mode_ = mode;
  recovery_end_ = next_;
  if (mode != Mode::reducing) {
    probe_at_ = never;
    probe_end_ = 0;
    probe_due_ = false;
  }
}

void Sender::leave_reduction() {
  if (mode_ != Mode::timed_out) window_.end_reduction();
  if (mode_ != Mode::reducing) rack_.on_recovery_end();
  mode_ = Mode::open;
}

void Sender::on_ack(const Acknowledgment& ack) {
  const auto acked_before = acked_;
  const bool was_reducing = mode_ == Mode::reducing || mode_ == Mode::recovering;
  const auto delivery = record(ack);
  const bool progress = acked_ > acked_before;
  measure(ack, delivery, progress);
  settle_probe(ack, progress);

  if (proves_needless(ack)) {
    context_.count(Counter::recoveries_undone);
    window_.undo();
    board_.forget_losses();
    doubt_.reset();
    mode_ = Mode::open;
  }
  // The echo goes on until the peer sees CWR, so it counts only for data sent after that.
  const bool fresh_echo = ack.congestion_echo && acked_ > recovery_end_;
  if (mode_ != Mode::open && acked_ >= recovery_end_) leave_reduction();
  auto delivered = delivery.bytes;
  if (!sack_)
    delivered = std::max<Offset>(delivered + count_duplicates(ack, acked_ - acked_before), 0);
  if (ack.congestion_echo) doubt_.reset();
  if (fresh_echo && mode_ == Mode::open) {
    context_.count(Counter::ecn_reductions);
    reduce(Mode::reducing);
  }
  detect_losses();

  if (mode_ == Mode::reducing || mode_ == Mode::recovering) {
    window_.reduce(delivered, pipe(), mss_, progress);
  } else if (!was_reducing && delivery.bytes > 0 && acked_before < window_full_until_) {
    window_.grow({delivery.bytes, 0, mss_, rtt_.smoothed(), context_.now});
  }
  if (progress) {
    probe_due_ = false;
    arm_timers();
    if (board_.empty()) idle_since_ = context_.now;
  }
}

void Sender::resend_all() {
  board_.mark_all_lost();
  free_until_ = next_;
}

void Sender::time_out() {
  context_.count(Counter::timeouts);
  if (backoff_ > 0) doubt_.reset();
  reduce(Mode::timed_out);
  window_.collapse(mss_);
  if (board_[0].sacked || backoff_ > 1) board_.forget_sacks();
  board_.mark_all_lost();
  duplicates_ = 0;
  reorder_at_ = never;
  timeout_at_ = context_.now + rtt_.timeout(++backoff_);
}

bool Sender::on_time() {
  const auto now = context_.now;
  if (reorder_at_ <= now) {
    detect_losses();
    if (mode_ == Mode::recovering) window_.reduce(0, pipe(), mss_, true);
  }
  if (probe_at_ <= now) {
    probe_at_ = never;
    probe_due_ = true;
    timeout_at_ = now + rtt_.timeout(backoff_);
  }
  if (timeout_at_ > now) return false;
  time_out();
  return true;
}

void Sender::stop() {
  timeout_at_ = probe_at_ = reorder_at_ = never;
  probe_due_ = false;
}

}  // namespace syngate::tcp
