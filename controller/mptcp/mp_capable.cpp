#include "mptcp/mp_capable.hpp"

#include "mptcp/mapping.hpp"

namespace syngate::mptcp {

using tcp::Counter;

CapableHandshake::CapableHandshake(tcp::Context& context, const tcp::Streams& streams,
                                   DataReceiver& receiver, Role role, const SessionKey& key,
                                   const MptcpOptions& options)
    : context_(context),
      streams_(streams),
      receiver_(receiver),
      local_key_(key),
      role_(role),
      checksums_(options.checksum),
      // A client listens on no port, so it takes no joins.
      takes_initial_joins_(role == Role::server && options.join_initial) {}

wire::MpCapable CapableHandshake::option(int keys) const {
  wire::MpCapable option{checksums_, !takes_initial_joins_};
  if (keys >= 1) option.sender_key = local_key_.value;
  if (keys == 2) option.receiver_key = remote_key().value;
  return option;
}

void CapableHandshake::on_syn(const wire::MpCapable& option) {
  SYNGATE_CHECK(is_server() && state_ == State::waiting);
  checksums_ |= option.checksum_required;
  syn_data_.received = static_cast<std::uint16_t>(streams_.in.next() - tcp::stream_start);
}

bool CapableHandshake::on_syn_ack(const wire::Segment& segment) {
  const auto& signals = segment.options.mptcp;
  const auto& option = signals.capable;
  if (!option || !option->sender_key || option->receiver_key || !segment.has(wire::ack)) {
    if (signals.present) context_.count(Counter::mptcp_bad_option);
    return false;
  }
  transition(state_, {State::waiting}, State::offering);
  remote_key_.emplace(*option->sender_key);
  checksums_ |= option->checksum_required;
  peer_takes_initial_joins_ = !option->no_initial_joins;
  syn_data_ = {static_cast<std::uint16_t>(streams_.out.sent() - tcp::stream_start),
               static_cast<std::uint16_t>(streams_.in.next() - tcp::stream_start)};
  receiver_.anchor(remote_key_->first + -syn_data_.received);
  context_.count(Counter::mptcp_opened);
  return true;
}

CapableHandshake::Verdict CapableHandshake::inspect(const tcp::Arrival& arrival, tcp::Tcb& first) {
  if (!is_server()) return Verdict::accept;
  const auto& signals = arrival.segment.options.mptcp;
  const bool behind_a_gap = arrival.begin > first.receiver().rcv_nxt();
  if (signals.capable && signals.capable->receiver_key) {
    // Linux retransmits refused Fast Open data with no mapping, and sends its key after that. If
    // the key were taken first, joins could deliver a stream that lacks those bytes.
    return behind_a_gap && !remote_key_ ? Verdict::drop : take_key(*signals.capable, first);
  }
  if (state_ != State::waiting) return Verdict::accept;

  // A DATA_FIN by itself does not say where the data begins: Linux sends it ahead of bytes that
  // are still corked.
  auto mapping = signals.dss ? signals.dss->mapping : std::nullopt;
  const bool lone_fin = mapping && is_bare_data_fin(*mapping);
  if (lone_fin) mapping.reset();
  // The key may still come: in missing data before a DSS that has no mapping, or in the ACK of an
  // early reply.
  const bool undecided =
      (signals.dss && behind_a_gap) || (lone_fin && streams_.out.sent() > tcp::stream_start);
  if (signals.fail || (mapping ? mapping->length == 0 : !undecided)) {
    if (signals.malformed) context_.count(Counter::mptcp_bad_option);
    return Verdict::not_mptcp;
  }
  return mapping ? infer_origin(*mapping, arrival) : Verdict::accept;
}

CapableHandshake::Verdict CapableHandshake::take_key(const wire::MpCapable& option,
                                                     tcp::Tcb& first) {
  if (*option.receiver_key != local_key_.value ||
      (remote_key_ && *option.sender_key != remote_key_->value)) {
    context_.count(Counter::mptcp_bad_key);
    return Verdict::drop;
  }
  first.ack_now();  // The DATA_ACK tells the client to stop repeating its key.
  if (remote_key_) return Verdict::accept;

  const SessionKey key(*option.sender_key);
  const auto origin = key.first + -syn_data_.received;
  if (receiver_.anchored() && wire::unwrap(origin, receiver_.origin(), 0) != 0) {
    context_.count(Counter::mptcp_bad_key);
    return Verdict::wrong_key;
  }
  if (state_ == State::waiting) {
    checksums_ |= option.checksum_required;
    context_.count(Counter::mptcp_opened);
  }
  transition(state_, {State::waiting, State::keyless}, State::established);
  remote_key_ = key;
  receiver_.anchor(origin);
  return Verdict::established;
}

// So far the client has used one subflow, so its data and subflow sequence numbers rise together.
// Only a mapping that begins with its own segment proves that. Those that follow refused Fast Open
// data do not.
CapableHandshake::Verdict CapableHandshake::infer_origin(const wire::DssMapping& mapping,
                                                         const tcp::Arrival& arrival) {
  // A checksum covers all 8 bytes of the number.
  if (mapping.checksum && !mapping.dsn.wide) return Verdict::drop;
  if (arrival.begin != mapped_position(mapping, syn_data_.received)) {
    return arrival.begin == syn_data_.first_received() ? Verdict::unmapped : Verdict::drop;
  }
  transition(state_, {State::waiting}, State::keyless);
  checksums_ |= mapping.checksum.has_value();
  receiver_.anchor(implied_origin(mapping, syn_data_.received));
  context_.count(Counter::mptcp_inferred);
  context_.count(Counter::mptcp_opened);
  return Verdict::accept;
}

bool CapableHandshake::on_data_ack() {
  awaits_dss_ = false;
  if (state_ != State::offering) return false;
  state_ = State::established;
  return true;
}

// Only a server that has our key can sign.
bool CapableHandshake::on_signed_announcement() {
  if (state_ != State::offering) return false;
  state_ = State::established;
  awaits_dss_ = true;
  return true;
}

void CapableHandshake::on_data_received() {
  if (state_ == State::keyless && !std::exchange(keyless_counted_, true)) {
    context_.count(Counter::mptcp_keyless);
  }
}

bool CapableHandshake::take_key_repeat() {
  if (state_ != State::offering || key_carrier_ != KeyCarrier::acks) return false;
  key_carrier_ = KeyCarrier::acks_repeated;
  return true;
}

}  // namespace syngate::mptcp
