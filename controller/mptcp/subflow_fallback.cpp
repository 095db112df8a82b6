// How a subflow finds that its path cannot carry MPTCP, and goes on as TCP (RFC 8684 3.7).
#include "mptcp/session.hpp"
#include "mptcp/subflow.hpp"

namespace syngate::mptcp {

using tcp::Counter;
using wire::ResetReason;

namespace {

// A held byte can fill the congestion window of a peer that has followed unseen.
constexpr Duration longest_hold = 2s;

}  // namespace

// A peer that acknowledges data or closes with no MPTCP option has fallen back, or the path
// strips the options.
bool Subflow::check_options_survive(const tcp::Arrival& arrival) {
  const auto& signals = arrival.segment.options.mptcp;
  const auto& out = streams().out;
  const auto& sender = tcb_.sender();
  const bool acks_data =
      arrival.ack > sender.acked() && !sender.board().empty() && sender.board()[0].length > 0;
  if (signals.present) {
    options_proven_ |= acks_data && signals.dss && signals.dss->data_ack;
    options_missed_ = false;
    return true;
  }
  if (!check_not_resent(arrival)) return false;
  if (acks_data && out.acked() < out.sent()) {
    // With several subflows, a DATA_ACK that has not moved may be left out (3.3.2).
    options_missed_ = options_proven_ && !session_.may_fall_back();
    if (!options_missed_) give_up(Counter::mptcp_bad_option);
  } else if (arrival.segment.has(wire::fin) && !streams().in.ended() && session_.may_fall_back()) {
    // A peer that has had no cause to fall back means only this subflow, or a middlebox closes it.
    // Data beyond the first window shows that it has had a DATA_ACK.
    const bool established = session_.sender().confirmed() ||
                             streams().in.next() > syn_bytes_received_ + SG_SYNACK_WINDOW;
    if (!established || out.acked() < out.sent()) give_up(Counter::mptcp_bad_option);
  }
  return !tcb_.closed();
}

// Only the first unmapped bytes can show what they are, so nothing behind them is taken before.
bool Subflow::check_not_resent(const tcp::Arrival& arrival) {
  const auto& guard = session_.resend_guard();
  if (!session_.may_fall_back() || !guard.peer_may_resend(session_.context().now) ||
      mappings_.at(passed_) != nullptr) {
    return true;
  }
  if (arrival.begin == passed_ && guard.has_seen(arrival.segment.payload)) {
    session_.forbid_fallback();
  }
  return arrival.begin <= tcb_.receiver().next();
}

// This subflow cannot carry MPTCP. Alone, it becomes plain TCP; otherwise the others go on.
void Subflow::give_up(Counter cause) {
  session_.context().count(cause);
  if (!session_.fall_back()) reset(ResetReason::middlebox);
}

void Subflow::on_data_ack_overdue() {
  if (options_missed_ && !tcb_.closed()) give_up(Counter::mptcp_bad_option);
}

void Subflow::become_plain() {
  received_.for_each({passed_, highest_received_}, [&](Position place, Bytes part) {
    if (place == passed_) session_.resend_guard().on_received(part, session_.context().now);
    if (!streams().in.ended()) streams().in.store(place - 1, part, tcp::Claim::owed);
  });
  received_.keep({});
  mappings_.clear();
  retry_at_ = never;
  if (streams().in.ended()) return;
  const auto& receiver = tcb_.receiver();
  Carrier::advance(receiver.next() - receiver.finished());
  if (receiver.finished()) Carrier::on_fin();
  watch_held_byte();
}

// Data without a mapping makes a peer fall back, which a FIN does not.
bool Subflow::ends_farewell(Position ack) const {
  return std::min(ack, streams().out.sent() + 1) > session_.farewell().plain_from;
}

bool Subflow::leaving_mptcp() const {
  return session_.plain() && !ends_farewell(tcb_.sender().acked());
}

// A peer that still speaks MPTCP cannot send beyond the window of our last DATA_ACK before the
// fallback, unless it has a later one and with it our MP_FAIL.
bool Subflow::peer_may_be_unaware() const {
  const auto& farewell = session_.farewell();
  return leaving_mptcp() && !farewell.followed && !streams().in.ended() &&
         streams().in.next() <= farewell.window_edge;
}

// A peer that has not noticed the fallback waits for DATA_ACKs, and once its subflow is idle it
// sends the same data again as new bytes. Without their mappings they would reach the application
// twice. So the last byte stays unacknowledged, and the subflow busy, while the peer may follow.
Position Subflow::acknowledgeable(Position next) const {
  const auto& farewell = session_.farewell();
  const bool hold =
      peer_may_be_unaware() && next > std::max(farewell.acknowledged, farewell.released);
  return hold || overtakes_first_data_ ? next - 1 : next;
}

void Subflow::watch_held_byte() {
  if (peer_may_be_unaware()) retry_at_ = session_.context().now + longest_hold;
}

void Subflow::release_held_byte() {
  retry_at_ = never;
  const Position next = tcb_.receiver().next();
  if (acknowledgeable(next) == next) return;
  session_.farewell().released = next;
  tcb_.ack_soon();
}

// What follows a released byte is where an unaware peer would send old data again.
bool Subflow::store_plain(Position begin, Bytes bytes) {
  auto& guard = session_.resend_guard();
  if (begin == session_.farewell().released && peer_may_be_unaware() && guard.has_seen(bytes)) {
    session_.context().count(Counter::mptcp_bad_mapping);
    reset(ResetReason::middlebox);
    return false;
  }
  if (begin == passed_) guard.on_received(bytes, session_.context().now);
  return !streams().in.ended() && Carrier::store(begin, bytes);
}

bool Subflow::inspect_after_fallback(const tcp::Arrival& arrival) {
  const auto& signals = arrival.segment.options.mptcp;
  session_.on_signals_after_fallback(signals);
  if ((leaving_mptcp() && ends_farewell(arrival.ack)) ||
      (overtakes_first_data_ && arrival.ack > 1)) {
    tcb_.ack_soon();
  }
  if (!session_.receiver().anchored() || streams().in.ended()) return true;
  if (!fits_plain_stream(arrival)) {
    session_.context().count(Counter::mptcp_bad_mapping);
    reset(ResetReason::middlebox);
    return false;
  }
  // A peer with no more data has no segment for the infinite mapping, and ends as MPTCP does. Its
  // number counts only if its mappings do: Linux's leave out refused Fast Open data.
  const auto mapping = mapping_in(arrival);
  const Position next = tcb_.receiver().next();
  const Position first = 1 + syn_bytes_received_;
  const bool counts_all = passed_ > first || next == first;
  if (mapping && is_bare_data_fin(*mapping) && counts_all && arrival.begin == next &&
      arrival.segment.payload.empty() && session_.receiver().offset_of(mapping->dsn) == next - 1) {
    streams().in.end();
    tcb_.ack_soon();
  }
  return true;
}

// False for what a peer sends as MPTCP and TCP would misread: data that is not next in the stream,
// and a FIN that closes only the subflow.
bool Subflow::fits_plain_stream(const tcp::Arrival& arrival) const {
  const auto mapping = mapping_in(arrival);
  if (mapping && !is_bare_data_fin(*mapping)) {
    const Offset data = session_.receiver().offset_of(mapping->dsn);
    if (static_cast<std::uint32_t>(data + 1 - syn_bytes_received_) != mapping->subflow_seq) {
      return false;
    }
  }
  if (!arrival.segment.has(wire::fin) || !peer_may_be_unaware() || ends_farewell(arrival.ack)) {
    return true;
  }
  if (arrival.segment.options.mptcp.dss) return mapping && mapping->data_fin;
  // A peer that has seen only our FIN may have closed the subflow in reply.
  return !session_.farewell().untold || arrival.ack <= streams().out.sent() + 1;
}

// DATA_ACKs go on until the peer has followed: it needs an open window for the infinite mapping.
void Subflow::write_fallback_options(const tcp::Outgoing& outgoing, wire::OptionWriter& out) {
  // Linux notices an early fallback only in a segment at our first byte. Until that has arrived,
  // the others keep its subflow busy.
  const auto& sender = tcb_.sender();
  const Position place = outgoing.segment != nullptr ? outgoing.segment->begin : sender.next();
  overtakes_first_data_ = session_.is_server() && place > 1 && sender.acked() <= 1 &&
                          streams().in.next() > syn_bytes_received_ && !streams().in.ended();
  if (!leaving_mptcp() || (outgoing.flags & (wire::syn | wire::rst)) != 0) return;
  auto& farewell = session_.farewell();
  const auto ack = farewell.followed ? std::nullopt : session_.data_ack();
  auto infinite = mapping_for(farewell.intact, farewell.intact + 1, 0);
  if (const auto* segment = outgoing.segment) {
    if (segment->length == 0) {
      wire::write(out, wire::Dss{ack, data_fin_mapping()});
    } else if (segment->mapping_length > 0) {
      wire::write(out, wire::Dss{ack, mapping_of(*segment)});
    } else if (segment->begin == farewell.plain_from) {
      wire::write(out, wire::Dss{{}, infinite});
    }
  } else if (std::exchange(farewell.answer_due, false)) {
    infinite.dsn.wide = false;
    wire::write_fail(out, farewell.failed_at);
    wire::write(out, wire::Dss{{}, infinite});
  } else {
    if (!farewell.heard) wire::write_fail(out, farewell.failed_at);
    if (ack) wire::write(out, wire::Dss{ack});
  }
}

}  // namespace syngate::mptcp
