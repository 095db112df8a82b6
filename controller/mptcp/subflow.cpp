#include "mptcp/subflow.hpp"

namespace syngate::mptcp {

using tcp::Counter;
using wire::ResetReason;

namespace {

// Later SYNs go without MP_CAPABLE, since a path may drop them for it (RFC 8684 3.1).
constexpr unsigned capable_syns = 3;
constexpr unsigned wide_data_ack_size = 12;

}  // namespace

Subflow::Subflow(SubflowEvents& events, const DataLevel& data, Fallback& fallback, tcp::Tcb& tcb,
                 SubflowEnds ends, const std::optional<JoinHandshake>& join)
    : Carrier(data.streams),
      events_(events),
      data_(data),
      fallback_(fallback),
      tcb_(tcb),
      receiver_(data, fallback, tcb),
      sender_(data, tcb.sender()),
      join_(join),
      ends_(ends) {
  tcb.set_carrier(*this);
}

bool Subflow::was_open() const {
  return tcb_.ever_synchronized() && (is_initial() || in_join(JoinHandshake::State::joined));
}

bool Subflow::window_blocked() const {
  return tcb_.sender().snd_wnd() == 0 && open() && data_.sender.window_open();
}

Subflow::Rank Subflow::rank() const {
  const bool may_send = is_initial() ? !tcb_.closed() : open();
  if (closing_ || !may_send) return Rank::unusable;
  if (stale_ || window_blocked()) return Rank::stale;
  return backup() ? Rank::backup : Rank::regular;
}

bool Subflow::closed_by_peer() const {
  const auto error = tcb_.error();
  return tcb_.closed() && was_open() && (error == StreamError::none || error == StreamError::reset);
}

bool Subflow::broken() const {
  const bool chosen = closing_ || reset_reason_ || peer_gave_reason_;
  return was_open() && tcb_.closed() && !chosen;
}

void Subflow::close() {
  closing_ = true;
  fallback_.forbid();
}

void Subflow::reset(ResetReason reason, StreamError error) {
  if (tcb_.closed()) return;
  reset_reason_ = reason;
  data_.context.count(Counter::mptcp_subflows_reset);
  tcb_.abort(error);
}

void Subflow::refuse(Counter cause, ResetReason reason) {
  data_.context.count(cause);
  reset(reason);
}

// This subflow cannot carry MPTCP. If it is the only one it becomes plain TCP, and otherwise the
// others go on without it (3.7).
void Subflow::fall_back_or_reset(Counter cause) {
  data_.context.count(cause);
  if (!events_.fall_back()) reset(ResetReason::middlebox);
}

void Subflow::become_plain() {
  SYNGATE_CHECK(is_initial());
  verify_until_ = never;
  fallback_.start(tcb_, *this, receiver_.passed());
  receiver_.hand_over(*fallback_.carrier());
  fallback_.carrier()->catch_up();
}

void Subflow::verify() {
  if (!open()) return reset(ResetReason::unspecified, StreamError::unreachable);
  stale_ = true;
  tcb_.probe();
  verify_until_ = data_.context.now + 3 * tcb_.sender().rtt().rto();
}

bool Subflow::reinject() {
  if (!sender_.can_reinject()) return false;
  const bool any = sender_.reinject();
  if (!tcb_.closed() && !sender_.copy_in_flight()) {
    reset(ResetReason::no_resources, StreamError::exhausted);
  }
  return any;
}

void Subflow::on_data_ack_overdue() {
  if (options_ == Options::missed && !tcb_.closed()) fall_back_or_reset(Counter::mptcp_bad_option);
}

Instant Subflow::deadline() const {
  return tcb_.closed() ? never : std::min(verify_until_, join_ ? join_->deadline() : never);
}

void Subflow::on_time() {
  const auto now = data_.context.now;
  if (deadline() > now) return;
  if (in_join(JoinHandshake::State::confirming) &&
      join_->take_retransmission(now, tcb_.sender().rtt())) {
    return tcb_.ack_now();
  }
  reset(ResetReason::unspecified, StreamError::timed_out);
}

void Subflow::on_syn_ack(const wire::Segment& segment) {
  if (is_initial()) return events_.on_initial_syn_ack(*this, segment);
  const auto& option = segment.options.mptcp.join_syn_ack;
  if (!option || !segment.payload.empty()) return refuse(Counter::mptcp_bad_option);
  if (!join_->on_syn_ack(*option, data_.context.now + tcb_.sender().rtt().rto())) {
    return refuse(Counter::mptcp_bad_hmac);
  }
  ends_.remote_id = option->address_id;
  ends_.remote_backup = option->backup;
  fallback_.forbid();
}

bool Subflow::finish_join(const wire::MptcpSignals& signals) {
  if (in_join(JoinHandshake::State::confirming)) {
    join_->on_confirmation();
  } else if (!signals.join_ack) {
    refuse(Counter::mptcp_bad_option,
           signals.present ? ResetReason::protocol_error : ResetReason::middlebox);
  } else if (!join_->on_third_ack(*signals.join_ack)) {
    refuse(Counter::mptcp_bad_hmac);
  }
  if (in_join(JoinHandshake::State::joined)) events_.on_joined(*this);
  return !tcb_.closed();
}

void Subflow::on_reset(const wire::Segment& segment) {
  const auto& signals = segment.options.mptcp;
  peer_gave_reason_ = signals.reset.has_value();
  if (signals.reset) data_.context.count(Counter::mptcp_tcprst_received);
  if (signals.fail) data_.context.count(Counter::mptcp_fail_received);
  if (signals.fastclose_key) {
    tcb_.close(StreamError::reset);
    events_.on_fastclose(*signals.fastclose_key);
  }
}

// Each step may cause the fallback, after which the rest of the segment is FallbackCarrier's.
bool Subflow::inspect(const tcp::Arrival& arrival) {
  SYNGATE_CHECK(!fallback_.done());
  const auto& signals = arrival.segment.options.mptcp;
  if (signals.malformed) data_.context.count(Counter::mptcp_bad_option);
  if (is_initial()) {
    if (!events_.on_initial_segment(*this, arrival)) return false;
    if (fallback_.done() || !data_.receiver.anchored()) return true;
  } else if (!in_join(JoinHandshake::State::joined) && !finish_join(signals)) {
    return false;
  }
  if (std::exchange(verify_until_, never) != never) stale_ = false;
  if (signals.join_ack) tcb_.ack_now();
  if (!check_options_survive(arrival)) return false;
  if (!fallback_.done() && !take_signals(arrival)) return false;
  if (fallback_.done()) return fallback_.carrier()->inspect(arrival);
  return take_mapping(arrival);
}

// A peer that acknowledges data or closes with no MPTCP option has fallen back, or the path strips
// the options (3.7).
bool Subflow::check_options_survive(const tcp::Arrival& arrival) {
  const auto& signals = arrival.segment.options.mptcp;
  const auto& scoreboard = tcb_.sender().scoreboard();
  const bool acks_data =
      arrival.ack > tcb_.sender().snd_una() && !scoreboard.empty() && scoreboard[0].length > 0;
  if (signals.present) {
    const bool proves = acks_data && signals.dss && signals.dss->data_ack;
    if (proves || options_ == Options::missed) options_ = Options::proven;
    return true;
  }
  // Only the first unmapped bytes show whether they are reinjected, so later ones must wait.
  if (fallback_.peer_may_reinject() && !receiver_.next_is_mapped()) {
    if (arrival.begin == receiver_.passed()) fallback_.forbid_if_seen(arrival.segment.payload);
    if (arrival.begin > tcb_.receiver().rcv_nxt()) return false;
  }
  const bool awaits_data_ack = streams().out.acked() < streams().out.sent();
  if (acks_data && awaits_data_ack) {
    // With several subflows, a DATA_ACK that has not moved may be left out (3.3.2).
    if (options_ != Options::unproven && !fallback_.possible()) {
      options_ = Options::missed;
    } else {
      fall_back_or_reset(Counter::mptcp_bad_option);
    }
  } else if (arrival.segment.has(wire::fin) && !streams().in.ended() && fallback_.possible()) {
    // From a peer that has had no cause to fall back, a FIN closes only this subflow, or is a
    // middlebox's. Data beyond the first window shows that the peer has had a DATA_ACK.
    const Offset first_window =
        tcp::to_offset(dss().syn_data().first_received()) + SG_SYNACK_WINDOW;
    const bool established = data_.sender.confirmed() || streams().in.next() > first_window;
    if (!established || awaits_data_ack) fall_back_or_reset(Counter::mptcp_bad_option);
  }
  return !tcb_.closed();
}

bool Subflow::take_signals(const tcp::Arrival& arrival) {
  const auto& signals = arrival.segment.options.mptcp;
  if (signals.join_syn || signals.join_syn_ack || signals.reset ||
      (is_initial() ? signals.join_ack.has_value() : signals.capable.has_value())) {
    data_.context.count(Counter::mptcp_bad_option);
  }
  events_.on_signals(signals, arrival.window);
  if (signals.backup) {
    data_.context.count(Counter::mptcp_priority_changes);
    ends_.remote_backup = *signals.backup;
  }
  if (signals.fail && !tcb_.closed()) fall_back_or_reset(Counter::mptcp_fail_received);
  return !tcb_.closed();
}

bool Subflow::take_mapping(const tcp::Arrival& arrival) {
  const auto& signals = arrival.segment.options.mptcp;
  const auto mapping = dss().mapping_in(arrival);
  const SynData syn_data = dss().syn_data();
  // The first bytes must bring their own mapping (3.7). Linux's refused Fast Open data has none,
  // and the mappings that follow do not count it.
  const bool first_data = is_initial() && arrival.begin == receiver_.passed() &&
                          arrival.begin == syn_data.first_received() &&
                          !arrival.segment.payload.empty();
  if (first_data && (!mapping || is_bare_data_fin(*mapping))) {
    fall_back_or_reset(Counter::mptcp_bad_mapping);
    return !tcb_.closed();
  }
  if (mapping) {
    const Position begin =
        tcp::to_position({mapping->subflow_seq}, {}, arrival.begin) + syn_data.received;
    if (mapping->length > 0) {
      const auto taken = receiver_.take_mapping(*mapping, begin);
      if (taken == SubflowReceiver::Taken::invalid) reset(ResetReason::protocol_error);
      if (taken != SubflowReceiver::Taken::yes) return false;
    } else if (data_.receiver.offset_of(mapping->dsn) == tcp::to_offset(begin) &&
               events_.fall_back()) {  // The infinite mapping.
      fallback_.carrier()->on_signals(signals);
      return !tcb_.closed();
    } else {
      reset(ResetReason::protocol_error);
      return false;
    }
  }
  // This FIN closes only the subflow, and a fallback would take it for the end of the stream.
  if (arrival.segment.has(wire::fin) && signals.present && !data_.receiver.knows_end()) {
    fallback_.forbid();
  }
  return true;
}

bool Subflow::store(Position begin, Bytes bytes) {
  if (tcb_.ever_synchronized()) return receiver_.store(begin, bytes);
  // The data of a join's SYN-ACK is not authenticated.
  return is_initial() && Carrier::store(begin, bytes);
}

void Subflow::advance(Position next) {
  if (!tcb_.ever_synchronized()) return Carrier::advance(next);
  if (const auto fault = receiver_.advance(next)) return fall_back_or_reset(*fault);
  events_.on_data_received();
}

bool Subflow::take(tcp::SentSegment& segment) {
  if (!sender_.map(segment, dss())) return false;
  if (segment.data != tcp::to_offset(segment.begin)) fallback_.forbid();
  events_.on_data_sent();
  data_.sender.take(segment.length);
  return true;
}

void Subflow::on_acked(Position snd_una) {
  stale_ = false;
  sender_.on_acked(snd_una);
}

std::optional<wire::Dsn> Subflow::data_ack() {
  if (!data_.receiver.anchored()) return std::nullopt;
  if (data_.capable.is_server()) fallback_.on_peer_established();
  return data_.receiver.data_ack();
}

void Subflow::write_options(const tcp::Outgoing& outgoing, wire::OptionWriter& out) {
  if (fallback_.done()) return;  // A join that the fallback has cut short sends a plain reset.
  if ((outgoing.flags & wire::syn) != 0) {
    return write_syn_option((outgoing.flags & wire::ack) != 0, out);
  }
  if ((outgoing.flags & wire::rst) != 0) return write_reset_options(out);
  const auto* const segment = outgoing.segment;
  if (segment == nullptr || segment->length == 0) return write_bare_options(out);

  const auto mapping = dss().mapping_of(*segment);
  if (is_initial() && data_.capable.key_goes_with_data() &&
      segment->begin - segment->mapping_skip == dss().syn_data().first_sent()) {
    auto option = data_.capable.option(2);
    option.data_length = mapping.length;
    option.checksum = mapping.checksum;
    return wire::write(out, option);
  }
  wire::write(out, wire::Dss{data_ack(), mapping});
}

void Subflow::write_syn_option(bool syn_ack, wire::OptionWriter& out) const {
  if (join_) return syn_ack ? join_->write_syn_ack(ends_, out) : join_->write_syn(ends_, out);
  const auto& handshake = tcb_.handshake();
  if (syn_ack ? !handshake.mptcp_withdrawn() : handshake.timeouts() < capable_syns) {
    wire::write(out, data_.capable.option(syn_ack ? 1 : 0));
  }
}

void Subflow::write_reset_options(wire::OptionWriter& out) const {
  if (const auto failed = receiver_.failed_checksum()) {
    wire::write_fail(out, data_.receiver.dsn_of(*failed));
  } else if (fastclose_ && !reset_reason_ && data_.capable.has_remote_key() &&
             !in_join(
                 JoinHandshake::State::joining)) {  // An unauthenticated peer must not see the key.
    wire::write_fastclose(out, data_.capable.remote_key().value);
  }
  wire::write_reset_reason(out, reset_reason_.value_or(ResetReason::unspecified));
}

void Subflow::write_bare_options(wire::OptionWriter& out) {
  if (in_join(JoinHandshake::State::confirming)) return join_->write_third_ack(out);
  if (is_initial() && data_.capable.key_goes_on_acks()) {
    wire::write(out, data_.capable.option(2));
    if (receiver_.passed() == dss().syn_data().first_received()) return;
  }
  auto ack = data_ack();
  if (!ack) return;
  // Beside timestamps and both keys there is room for only 4 bytes of it (draft, 3.1.1).
  ack->wide &= out.fits(wide_data_ack_size);
  wire::write(out, wire::Dss{ack});
}

bool Subflow::send_data_fin() {
  wire::OptionWriter options;
  wire::write(options, wire::Dss{data_ack(), dss().data_fin_mapping()});
  return tcb_.send_signal(options);
}

bool Subflow::send_signal(wire::OptionWriter options) {
  if (options.fits(wide_data_ack_size + wire::timestamps_size)) {
    wire::write(options, wire::Dss{data_ack()});
  }
  return tcb_.send_signal(options);
}

}  // namespace syngate::mptcp
