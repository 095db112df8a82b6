#include "mptcp/scheduler.hpp"

#include <algorithm>

namespace syngate::mptcp {

using Rank = Subflow::Rank;

namespace {

// An idle subflow's srtt may stem from a queue that has drained since.
Duration expected_rtt(const tcp::Sender& sender) {
  return sender.scoreboard().empty() ? sender.rtt().min_rtt() : sender.rtt().srtt();
}

bool has_data_in_flight(const Subflow& subflow) {
  return !subflow.tcb().sender().scoreboard().empty();
}

// The FIN of a subflow that works carries the last DATA_ACK.
void close_after_stream_end(Subflow& subflow, bool another_works) {
  if (!subflow.open()) {
    // A join that the server may already use is finished first.
    if (subflow.tcb().synchronized()) return;
    subflow.reset(wire::ResetReason::unspecified, StreamError::aborted);
  } else if (another_works && subflow.stale() && has_data_in_flight(subflow)) {
    subflow.reset(wire::ResetReason::too_much_outstanding, StreamError::aborted);
  } else {
    subflow.close();
  }
}

}  // namespace

Subflow& Scheduler::subflow_of(const tcp::Tcb& tcb) const {
  const auto found =
      std::ranges::find(subflows_, &tcb, [](const auto& subflow) { return &subflow->tcb(); });
  SYNGATE_CHECK(found != subflows_.end());
  return **found;
}

void Scheduler::remove(const Subflow& gone) {
  std::erase_if(subflows_, [&](const auto& subflow) { return subflow.get() == &gone; });
  update_coupling();
}

Rank Scheduler::best_rank() const {
  Rank best = Rank::unusable;
  for (const auto& subflow : subflows_) best = std::min(best, subflow->rank());
  return best;
}

tcp::Backlog Scheduler::backlog_for(const Subflow& subflow) const {
  const auto rank = subflow.rank();
  if (rank == Rank::unusable) return {};
  const auto backlog = data_.sender.backlog();
  // Each probes a closed window for itself, since the others may be dead.
  if (subflows_.size() == 1 || backlog.permitted <= 0 || subflow.window_blocked()) return backlog;
  const bool reinjecting = data_.sender.reinjecting();
  const auto bytes = reinjecting ? 0 : std::min(backlog.bytes, backlog.permitted);
  if (rank != best_rank() || outrun(subflow, bytes)) return {};
  // A short segment would only wait behind the peer's gap, where it takes up a whole buffer. Linux
  // never recovers once such buffers exceed its receive memory.
  const bool is_short =
      backlog.bytes < subflow.tcb().transmitter().mss() && !data_.streams.out.closed();
  return is_short && !reinjecting && peer_has_gap() ? tcp::Backlog{} : backlog;
}

// Subflows have delivered bytes that the DATA_ACK does not cover, and one still awaits an ACK.
// Otherwise the DATA_ACK only lags, as Linux's does while the application has the socket locked.
bool Scheduler::peer_has_gap() const {
  std::int64_t in_flight = 0;
  bool awaits_ack = false;
  for (const auto& subflow : subflows_) {
    const auto& sender = subflow->tcb().sender();
    in_flight += sender.snd_nxt() - sender.snd_una();
    awaits_ack |= subflow->rank() < Rank::stale && has_data_in_flight(*subflow);
  }
  return awaits_ack && data_.streams.out.sent() - data_.streams.out.acked() > in_flight;
}

// Data on a slow path blocks the head of the line. So a subflow waits if another can deliver all
// `bytes`, with a round trip to spare, before this one's first byte would be acknowledged.
bool Scheduler::outrun(const Subflow& subflow, std::int64_t bytes) const {
  const auto own_rtt = expected_rtt(subflow.tcb().sender());
  return std::ranges::any_of(subflows_, [&](const auto& other) {
    const auto& sender = other->tcb().sender();
    const auto srtt = sender.rtt().srtt();
    const auto window = std::min(sender.bytes_per_round(), sender.snd_wnd());
    return other->rank() == subflow.rank() && other->rank() < Rank::stale && srtt > 0us &&
           window > 0 && 2 * srtt + srtt * bytes / window + 1ms < own_rtt;
  });
}

Subflow* Scheduler::signal_path() const {
  Subflow* best = nullptr;
  for (const auto& subflow : subflows_) {
    if (subflow->open() && (best == nullptr || subflow->rank() < best->rank())) {
      best = subflow.get();
    }
  }
  return best;
}

Duration Scheduler::longest_rto() const {
  Duration longest = 200ms;
  for (const auto& subflow : subflows_) {
    if (subflow->rank() < Rank::stale || subflows_.size() == 1) {
      longest = std::max(longest, subflow->tcb().sender().rtt().rto());
    }
  }
  return longest;
}

bool Scheduler::idle() const {
  bool can_send = false;
  for (const auto& subflow : subflows_) {
    if (subflow->rank() == Rank::unusable || subflow->stale()) continue;
    if (has_data_in_flight(*subflow) && !subflow->window_blocked()) return false;
    can_send = true;
  }
  return can_send;
}

// A subflow that carries the data alone keeps the connection's own algorithm.
void Scheduler::update_coupling() {
  coupled_.clear();
  const auto best = best_rank();
  const auto carries = [best](const auto& subflow) { return subflow->rank() == best; };
  const bool several = std::ranges::count_if(subflows_, carries) > 1;
  for (const auto& subflow : subflows_) {
    if (carries(subflow)) coupled_.add(subflow->tcb().sender());
    subflow->tcb().couple(several && carries(subflow) ? &coupled_ : nullptr);
  }
}

void Scheduler::prepare() {
  const bool one_works = best_rank() < Rank::stale;
  for (const auto& subflow : subflows_) {
    if (data_.streams.complete()) {
      close_after_stream_end(*subflow, one_works);
    } else if (one_works && (subflow->stale() || subflow->window_blocked())) {
      subflow->reinject();
    }
  }
  if (subflows_.size() == 1) return;
  update_coupling();
  std::ranges::sort(subflows_, {},
                    [](const auto& subflow) { return subflow->tcb().sender().rtt().srtt(); });
}

// When the window or the data has run out, a much faster subflow would only wait for what the slow
// ones have in flight. So it sends that too: opportunistic retransmission.
bool Scheduler::reinject_from_slow_subflows() {
  const auto backlog = data_.sender.backlog();
  if (subflows_.size() == 1 ||
      std::min(backlog.bytes, backlog.permitted) >= subflows_.front()->tcb().transmitter().mss()) {
    return false;
  }
  bool any = false;
  for (const auto& subflow : subflows_) any |= outrun(*subflow, 0) && subflow->reinject();
  return any;
}

}  // namespace syngate::mptcp
