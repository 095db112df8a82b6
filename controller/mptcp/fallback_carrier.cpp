#include "mptcp/fallback_carrier.hpp"

namespace syngate::mptcp {
namespace {

// If the peer has followed without our seeing it, a held ACK may be what keeps it from sending.
constexpr Duration max_ack_hold = std::chrono::seconds(2);

}  // namespace

FallbackCarrier::FallbackCarrier(const DataLevel& data, tcp::Tcb& tcb, const tcp::Carrier& subflow,
                                 Position passed, const ResendGuard& guard, bool must_announce)
    : Carrier(data.streams),
      data_(data),
      dss_(data, true),
      tcb_(tcb),
      subflow_(subflow),
      guard_(guard),
      passed_(passed) {
  tcb.set_carrier(*this);
  if (!must_announce) return;
  const auto& in = streams().in;
  const auto& out = streams().out;
  const Offset past_syn =
      tcp::stream_start + (data.capable.is_server() ? dss_.syn_data().received : 0);
  announcement_ = {
      .plain_from = tcb.sender().snd_nxt(),
      .last_ack_sent = tcb.receiver().last_ack_sent(),
      .rcv_adv = in.edge(),
      .data_acked = out.acked(),
      .failed_at = data.receiver.data_ack(),
      .peer_had_no_cause = out.acked() == out.sent() && !out.delivered() && in.next() > past_syn};
  tcb.ack_now();
}

void FallbackCarrier::adopt(Position begin, Bytes bytes) {
  if (begin == passed_) guard_.on_received(bytes, data_.context.now);
  if (!streams().in.ended()) streams().in.store(tcp::to_offset(begin), bytes, tcp::Claim::owed);
}

void FallbackCarrier::catch_up() {
  if (!streams().in.ended()) {
    const auto& receiver = tcb_.receiver();
    if (receiver.fin_received()) {
      Carrier::advance(receiver.rcv_nxt() - 1);
      on_fin();
    } else {
      advance(receiver.rcv_nxt());
    }
  }
  if (tcb_.ever_synchronized()) on_acked(tcb_.sender().snd_una());
}

// Data without a mapping makes a peer fall back. A FIN does not, so its ACK does not count.
bool FallbackCarrier::ends_announcement(Position ack) const {
  return !announcement_ ||
         std::min(ack, tcp::to_position(streams().out.sent())) > announcement_->plain_from;
}

// A peer that still speaks MPTCP cannot send beyond the window of our last DATA_ACK before the
// fallback. Any later DATA_ACK came with our MP_FAIL.
bool FallbackCarrier::peer_may_be_unaware() const {
  return announcing() && peer_ != Peer::followed && !streams().in.ended() &&
         streams().in.next() <= announcement_->rcv_adv;
}

// A peer that has not noticed the fallback waits for DATA_ACKs. Once its subflow is idle it
// reinjects the same data as new bytes, which without their mappings would reach the application
// twice. So the ACK of the last byte is held back, which keeps the peer's subflow busy.
Position FallbackCarrier::acknowledgeable(Position next) const {
  const bool hold =
      peer_may_be_unaware() && next > std::max(announcement_->last_ack_sent, released_);
  return hold || overtakes_first_data_ ? next - 1 : next;
}

void FallbackCarrier::advance(Position next) {
  Carrier::advance(next);
  if (peer_may_be_unaware()) release_at_ = data_.context.now + max_ack_hold;
}

void FallbackCarrier::on_time() {
  if (deadline() > data_.context.now) return;
  release_at_ = never;
  const Position rcv_nxt = tcb_.receiver().rcv_nxt();
  if (acknowledgeable(rcv_nxt) == rcv_nxt) return;
  released_ = rcv_nxt;
  tcb_.ack_now();
}

// An unaware peer would reinject old data right after the byte whose ACK we have released.
bool FallbackCarrier::store(Position begin, Bytes bytes) {
  if (begin == released_ && peer_may_be_unaware() && guard_.has_seen(bytes)) {
    reset();
    return false;
  }
  if (begin == passed_) guard_.on_received(bytes, data_.context.now);
  return !streams().in.ended() && Carrier::store(begin, bytes);
}

void FallbackCarrier::reset() {
  data_.context.count(tcp::Counter::mptcp_bad_mapping);
  if (!tcb_.closed()) data_.context.count(tcp::Counter::mptcp_subflows_reset);
  tcb_.abort(StreamError::protocol);
}

// Even without the client's key, its first mapping shows whether later ones are in order.
void FallbackCarrier::infer_origin(const wire::MptcpSignals& signals) {
  const auto syn_bytes = dss_.syn_data().received;
  const auto mapping = signals.dss ? signals.dss->mapping : std::nullopt;
  if (signals.capable && signals.capable->receiver_key) {
    data_.receiver.anchor(SessionKey(*signals.capable->sender_key).first + -syn_bytes);
  } else if (mapping && !is_bare_data_fin(*mapping)) {
    data_.receiver.anchor(implied_origin(*mapping, syn_bytes));
  }
}

void FallbackCarrier::on_signals(const wire::MptcpSignals& signals) {
  if (!signals.present) return;
  if (data_.capable.is_server() && !data_.receiver.anchored()) infer_origin(signals);
  const auto mapping = signals.dss ? signals.dss->mapping : std::nullopt;
  if (mapping && mapping->length == 0) {
    if (std::exchange(peer_, Peer::followed) != Peer::followed) tcb_.ack_now();
  } else if (signals.fail && peer_ == Peer::silent) {
    peer_ = Peer::failed;
    mp_fail_echo_due_ = true;
  }
  // A peer with only a DATA_FIN to send learns of the fallback from an ACK without a DATA_ACK.
  const bool awaits_data_ack = mapping && is_bare_data_fin(*mapping) && !announcement_;
  if (awaits_data_ack || mp_fail_echo_due_) tcb_.ack_now();
}

bool FallbackCarrier::inspect(const tcp::Arrival& arrival) {
  on_signals(arrival.segment.options.mptcp);
  if ((announcing() && ends_announcement(arrival.ack)) ||
      (overtakes_first_data_ && arrival.ack > tcp::first_position)) {
    tcb_.ack_now();  // The held ACK is free to go.
  }
  if (!data_.receiver.anchored() || streams().in.ended()) return true;
  if (!fits_plain_stream(arrival)) {
    reset();
    return false;
  }
  // A peer with no more data has no segment for the infinite mapping, and ends with a DATA_FIN. Its
  // number is trusted only if the peer's mappings cover all bytes: Linux's leave out refused Fast
  // Open data.
  const auto mapping = dss_.mapping_in(arrival);
  const Position rcv_nxt = tcb_.receiver().rcv_nxt();
  const Position first = dss_.syn_data().first_received();
  const bool maps_all = passed_ > first || rcv_nxt == first;
  if (mapping && is_bare_data_fin(*mapping) && maps_all && arrival.begin == rcv_nxt &&
      arrival.segment.payload.empty() &&
      data_.receiver.offset_of(mapping->dsn) == tcp::to_offset(rcv_nxt)) {
    streams().in.end();
    tcb_.ack_now();
  }
  return true;
}

// False for what a peer sends as MPTCP and TCP would misread: data that is not next in the stream,
// and a FIN that closes only the subflow.
bool FallbackCarrier::fits_plain_stream(const tcp::Arrival& arrival) const {
  const auto mapping = dss_.mapping_in(arrival);
  if (mapping && !is_bare_data_fin(*mapping)) {
    const Position in_order = tcp::to_position(data_.receiver.offset_of(mapping->dsn));
    if (tcp::to_seq(in_order - dss_.syn_data().received, {}).value != mapping->subflow_seq) {
      return false;
    }
  }
  if (!arrival.segment.has(wire::fin) || !peer_may_be_unaware() || ends_announcement(arrival.ack)) {
    return true;
  }
  if (arrival.segment.options.mptcp.dss) return mapping && mapping->data_fin;
  // A peer that has seen only our FIN may have closed the subflow in reply.
  return !announcement_->peer_had_no_cause || arrival.ack <= tcp::to_position(streams().out.sent());
}

// DATA_ACKs go on until the peer has followed: it needs an open window for the infinite mapping.
void FallbackCarrier::write_options(const tcp::Outgoing& outgoing, wire::OptionWriter& out) {
  // Linux notices an early fallback only in a segment that starts at our first byte. Until that one
  // is acknowledged, all later ones hold back the ACK of a byte, to keep its subflow busy.
  const auto& sender = tcb_.sender();
  const Position seq = outgoing.segment != nullptr ? outgoing.segment->begin : sender.snd_nxt();
  overtakes_first_data_ = data_.capable.is_server() && seq > tcp::first_position &&
                          sender.snd_una() <= tcp::first_position && !streams().in.ended() &&
                          streams().in.next() > tcp::to_offset(dss_.syn_data().first_received());
  if (!announcing() || (outgoing.flags & (wire::syn | wire::rst)) != 0) return;

  std::optional<wire::Dsn> data_ack;
  if (peer_ != Peer::followed) data_ack = data_.receiver.data_ack();
  const Offset from = announcement_->data_acked;
  auto infinite = dss_.mapping_for(from, tcp::to_position(from), 0);
  if (const auto* segment = outgoing.segment) {
    if (segment->length == 0) {
      wire::write(out, wire::Dss{data_ack, dss_.data_fin_mapping()});
    } else if (segment->mapping_length > 0) {
      wire::write(out, wire::Dss{data_ack, dss_.mapping_of(*segment)});
    } else if (segment->begin == announcement_->plain_from) {
      wire::write(out, wire::Dss{{}, infinite});
    }
  } else if (std::exchange(mp_fail_echo_due_, false)) {
    infinite.dsn.wide = false;
    wire::write_fail(out, announcement_->failed_at);
    wire::write(out, wire::Dss{{}, infinite});
  } else {
    if (peer_ == Peer::silent) wire::write_fail(out, announcement_->failed_at);
    if (data_ack) wire::write(out, wire::Dss{data_ack});
  }
}

}  // namespace syngate::mptcp
