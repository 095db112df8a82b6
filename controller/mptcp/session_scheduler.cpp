// Which subflow sends what, and retransmission at the data level (RFC 8684 3.3.6 to 3.3.8).
#include <algorithm>

#include "mptcp/session.hpp"

namespace syngate::mptcp {

using tcp::Counter;
using Rank = Subflow::Rank;

namespace {

// How often a client repeats its key to a server that has shown no sign of it.
constexpr std::uint8_t key_retries = 3;
constexpr std::int64_t largest_retry = 65536;

// An idle subflow's smoothed time may stem from a queue that has drained since.
Duration expected_rtt(const tcp::Sender& sender) {
  return sender.board().empty() ? sender.rtt().least() : sender.rtt().smoothed();
}

}  // namespace

Rank Session::best_rank() const {
  Rank best = Rank::unusable;
  for (const auto& subflow : subflows_) best = std::min(best, subflow->rank());
  return best;
}

tcp::Backlog Session::backlog_for(const Subflow& subflow) const {
  const auto rank = subflow.rank();
  const bool may_send = stage_ != Stage::waiting || (is_server() && early_reply_);
  if (!may_send || rank == Rank::unusable) return {};
  const auto backlog = sender_.backlog();
  // Each probes a closed window for itself, since the others may be dead.
  if (subflows_.size() == 1 || backlog.permitted <= 0 || subflow.shut_out()) return backlog;
  const auto bytes = sender_.reinjecting() ? 0 : std::min(backlog.bytes, backlog.permitted);
  if (rank != best_rank() || outrun(subflow, bytes)) return {};
  // A short segment would only wait behind the gap, at the price of a whole buffer. Linux never
  // recovers once those overfill its memory.
  const bool is_short = backlog.bytes < subflow.tcb().mss() && !streams_.out.closed();
  return is_short && !sender_.reinjecting() && peer_has_gap() ? tcp::Backlog{} : backlog;
}

// Subflows have delivered bytes that the DATA_ACK does not cover, and one still awaits an ACK.
// Otherwise the DATA_ACK only lags, as Linux's does while the application has the socket locked.
bool Session::peer_has_gap() const {
  std::int64_t in_flight = 0;
  bool awaits_ack = false;
  for (const auto& subflow : subflows_) {
    const auto& sender = subflow->tcb().sender();
    in_flight += sender.next() - sender.acked();
    awaits_ack |= subflow->rank() < Rank::stale && !sender.board().empty();
  }
  return awaits_ack && streams_.out.sent() - streams_.out.acked() > in_flight;
}

// Data on a slow path holds up all behind it. So a subflow stands back while another can deliver
// all `bytes` that may be sent, with a round trip to spare, before its own first would be
// acknowledged.
bool Session::outrun(const Subflow& subflow, std::int64_t bytes) const {
  const auto own_rtt = expected_rtt(subflow.tcb().sender());
  return std::ranges::any_of(subflows_, [&](const auto& other) {
    const auto& tcb = other->tcb();
    const auto rtt = tcb.sender().rtt().smoothed();
    const auto window = std::min(tcb.sender().window().size(), tcb.peer_window());
    return other->rank() == subflow.rank() && other->rank() < Rank::stale && rtt > 0us &&
           window > 0 && 2 * rtt + rtt * bytes / window + 1ms < own_rtt;
  });
}

Subflow* Session::signal_path() const {
  Subflow* best = nullptr;
  for (const auto& subflow : subflows_) {
    if (subflow->open() && (best == nullptr || subflow->rank() < best->rank())) {
      best = subflow.get();
    }
  }
  return best;
}

// A subflow that carries the data alone keeps the connection's own algorithm.
void Session::update_coupling() {
  coupled_.clear();
  const auto best = best_rank();
  const auto carries = [best](const auto& subflow) { return subflow->rank() == best; };
  const bool several = std::ranges::count_if(subflows_, carries) > 1;
  for (const auto& subflow : subflows_) {
    if (carries(subflow)) coupled_.add(subflow->tcb().sender());
    subflow->tcb().couple(several && carries(subflow) ? &coupled_ : nullptr);
  }
}

void Session::prepare_subflows() {
  const bool has_healthy = best_rank() < Rank::stale;
  for (const auto& subflow : subflows_) {
    if (streams_.complete()) {
      // The FIN of a subflow that works carries the last DATA_ACK. A join that the server may
      // already use is finished first.
      if (subflow->tcb().synchronized() && !subflow->open()) continue;
      if (!subflow->open()) {
        subflow->reset(wire::ResetReason::unspecified, StreamError::aborted);
      } else if (has_healthy && subflow->stale() && !subflow->tcb().sender().board().empty()) {
        subflow->reset(wire::ResetReason::too_much_outstanding, StreamError::aborted);
      } else {
        subflow->retire();
      }
    } else if (has_healthy && (subflow->stale() || subflow->shut_out())) {
      subflow->rescue();
    }
  }
  if (subflows_.size() == 1) return;
  update_coupling();
  std::ranges::sort(subflows_, {},
                    [](const auto& subflow) { return subflow->tcb().sender().rtt().smoothed(); });
}

// When the window or the data has run out, a much faster subflow would only wait for what the slow
// ones hold, so it sends that too. True if there is such data.
bool Session::relieve_slow_subflows() {
  const auto backlog = sender_.backlog();
  if (subflows_.size() == 1 ||
      std::min(backlog.bytes, backlog.permitted) >= subflows_.front()->tcb().mss()) {
    return false;
  }
  bool any = false;
  for (const auto& subflow : subflows_) any |= outrun(*subflow, 0) && subflow->rescue();
  return any;
}

// It travels alone, so that it follows the key (draft, 3.1.4) and leaves ACKs room for SACK.
bool Session::send_data_fin() {
  if (!sender_.fin_ready() || (sender_.fin_sent() && !data_fin_due_)) return true;
  Subflow* const best = signal_path();
  if (best == nullptr || best->tcb().start_in_doubt()) return true;
  // A server that sees it before the key falls back, so one loss must not be enough for that.
  if (key_goes_on_acks() && !std::exchange(key_repeated_, true)) {
    best->tcb().ack_soon();
    if (!best->tcb().flush()) return false;
  }
  // One copy is enough to wait for an answer. Starting over for a subflow without room would
  // repeat the others' copies without end.
  bool sent = false;
  for (const auto& subflow : subflows_) {
    const bool chosen = subflow.get() == best || (data_fin_due_ && subflow->open());
    if (chosen) sent |= subflow->send_data_fin();
  }
  if (!sent) return false;
  sender_.note_fin_sent();
  data_fin_due_ = false;
  return true;
}

void Session::arm_retry() {
  const auto& out = streams_.out;
  const bool waits = out.acked() < out.sent() || (sender_.fin_sent() && !out.delivered()) ||
                     ((key_goes_on_acks() || awaits_dss_) && retries_ < key_retries);
  if (!waits) {
    retry_at_ = unanswered_since_ = never;
    return;
  }
  if (retry_at_ != never) return;
  Duration wait = 200ms;
  for (const auto& subflow : subflows_) {
    if (subflow->rank() < Rank::stale || subflows_.size() == 1) {
      wait = std::max(wait, subflow->tcb().sender().rtt().timeout());
    }
  }
  retry_at_ = context_.now + std::min<Duration>(wait * (1 << retries_), 60s);
  if (sender_.fin_sent()) unanswered_since_ = std::min(unanswered_since_, context_.now);
}

void Session::retry() {
  retry_at_ = never;
  retries_ += retries_ < 9;
  data_fin_due_ = sender_.fin_sent();
  if (stage_ == Stage::offering) return retry_key();
  if (awaits_dss_) subflows_.front()->tcb().probe();

  // Data that a subflow delivered but that got no DATA_ACK was dropped above TCP.
  bool can_send = false;
  for (const auto& subflow : subflows_) {
    if (subflow->rank() == Rank::unusable || subflow->stale()) continue;
    if (!subflow->tcb().sender().board().empty() && !subflow->shut_out()) return;
    can_send = true;
  }
  const auto& out = streams_.out;
  if (can_send &&
      sender_.reinject({out.acked(), std::min(out.sent(), out.acked() + largest_retry)})) {
    context_.count(Counter::mptcp_reinjections);
    for (const auto& subflow : subflows_) subflow->on_data_ack_overdue();
  }
}

// A server that has fallen back never sends a DATA_ACK, but it will acknowledge a FIN.
void Session::retry_key() {
  auto& tcb = subflows_.front()->tcb();
  if (key_with_data_ ? tcb.sender().board().empty() : retries_ > key_retries) {
    if (!fall_back()) abort(StreamError::protocol);
  } else if (!key_with_data_) {
    tcb.ack_soon();
  }
}

}  // namespace syngate::mptcp
