// How a session begins (RFC 8684 3.1, draft-paasch-mptcp-syncookies section 3), and how it
// falls back to TCP (RFC 8684 3.7).
#include "mptcp/session.hpp"

namespace syngate::mptcp {

using tcp::Counter;

Session::Session(tcp::Context& context, tcp::Streams& streams, Host& host, tcp::Tcb& first,
                 Role role, const Key& key, const MptcpOptions& options)
    : context_(context),
      streams_(streams),
      host_(host),
      role_(role),
      local_key_(key),
      receiver_(streams.in),
      sender_(streams.out, key.first),
      paths_(*this, options, first.flow()),
      checksums_(options.checksum),
      early_reply_(options.early_reply),
      // A client listens on no port, so it takes no joins.
      no_initial_joins_(role == Role::client || !options.join_initial) {
  add_subflow(first, Subflow::Stage::initial, paths_.ends_for(first.flow().local));
}

wire::MpCapable Session::capable_option(int keys) const {
  wire::MpCapable option{checksums_, no_initial_joins_};
  if (keys >= 1) option.sender_key = local_key_.value;
  if (keys == 2) option.receiver_key = remote_key_->value;
  return option;
}

void Session::on_syn(const wire::MpCapable& option) {
  checksums_ |= option.checksum_required;
  syn_bytes_ = static_cast<std::uint16_t>(streams_.in.next());
  subflows_.front()->set_syn_data(0, syn_bytes_);
}

void Session::on_syn_ack(Subflow& first, const wire::Segment& segment) {
  const auto& signals = segment.options.mptcp;
  const auto& option = signals.capable;
  if (!option || !option->sender_key || option->receiver_key || !segment.has(wire::ack)) {
    if (signals.present) context_.count(Counter::mptcp_bad_option);
    fall_back();
    return;
  }
  remote_key_.emplace(*option->sender_key);
  checksums_ |= option->checksum_required;
  peer_takes_initial_joins_ = !option->no_initial_joins;
  first.set_syn_data(streams_.out.sent(), streams_.in.next());
  sender_.skip(streams_.out.sent());
  receiver_.anchor(remote_key_->first + -streams_.in.next());
  stage_ = Stage::offering;
  peer_may_be_established_ = true;
  context_.count(Counter::mptcp_opened);
}

bool Session::inspect_opening(Subflow& first, const tcp::Arrival& arrival) {
  if (!is_server()) return true;
  const auto& signals = arrival.segment.options.mptcp;
  if (signals.capable && signals.capable->receiver_key) {
    // Linux sends refused Fast Open data again with no mapping, and its key behind that. Taken
    // first, the key would let joins deliver a stream that lacks those bytes.
    const bool behind_a_gap = !remote_key_ && arrival.begin > first.tcb().receiver().next();
    return !behind_a_gap && take_key(first, *signals.capable);
  }
  if (stage_ != Stage::waiting) return true;

  // A DATA_FIN by itself does not say where the data begins: Linux sends it ahead of bytes that
  // are still corked.
  auto mapping = signals.dss ? signals.dss->mapping : std::nullopt;
  const bool lone_fin = mapping && is_bare_data_fin(*mapping);
  if (lone_fin) mapping.reset();
  // A DSS without a mapping says nothing while data before it is missing, which may have the key.
  // Nor does a DATA_FIN after an early reply, whose acknowledgment will bring the key.
  const bool undecided = (signals.dss && arrival.begin > first.tcb().receiver().next()) ||
                         (lone_fin && streams_.out.sent() > 0);
  if (signals.fail || (mapping ? mapping->length == 0 : !undecided)) {
    if (signals.malformed) context_.count(Counter::mptcp_bad_option);
    fall_back();
    on_signals_after_fallback(signals);
    return true;
  }
  return !mapping || infer_origin(*mapping, arrival);
}

bool Session::take_key(Subflow& first, const wire::MpCapable& option) {
  if (*option.receiver_key != local_key_.value ||
      (remote_key_ && *option.sender_key != remote_key_->value)) {
    context_.count(Counter::mptcp_bad_key);
    return false;
  }
  first.tcb().ack_soon();  // The DATA_ACK tells the client to stop repeating its key.
  if (remote_key_) return true;

  const Key key(*option.sender_key);
  const auto origin = key.first + -syn_bytes_;
  if (receiver_.anchored() && wire::unwrap(origin, receiver_.origin(), 0) != 0) {
    context_.count(Counter::mptcp_bad_key);
    abort(StreamError::protocol);
    return false;
  }
  if (stage_ == Stage::waiting) {
    checksums_ |= option.checksum_required;
    context_.count(Counter::mptcp_opened);
  }
  remote_key_ = key;
  receiver_.anchor(origin);
  establish();
  return true;
}

// So far the client has used one subflow, so its data and its subflow count in step. Only a
// mapping that begins with its segment shows that: those behind refused Fast Open data do not.
bool Session::infer_origin(const wire::DssMapping& mapping, const tcp::Arrival& arrival) {
  // A checksum covers all 8 bytes of the number.
  if (mapping.checksum && !mapping.dsn.wide) return false;
  const Offset data = syn_bytes_ + std::int64_t{mapping.subflow_seq} - 1;
  if (arrival.begin != 1 + data) return arrival.begin == 1 + syn_bytes_ && fall_back();
  checksums_ |= mapping.checksum.has_value();
  receiver_.anchor(mapping.dsn + -data);
  stage_ = Stage::keyless;
  context_.count(Counter::mptcp_inferred);
  context_.count(Counter::mptcp_opened);
  return true;
}

void Session::establish() {
  stage_ = Stage::established;
  paths_.start(peer_takes_initial_joins_);
}

void Session::on_data() {
  if (stage_ == Stage::keyless && !std::exchange(keyless_counted_, true)) {
    context_.count(Counter::mptcp_keyless);
  }
}

void Session::on_data_sent() {
  if (stage_ == Stage::offering) {
    key_with_data_ = true;
  } else {
    resend_guard_.on_sent(streams_.out.sent());
  }
}

bool Session::fall_back() {
  if (!in_step_) return false;
  if (plain()) return true;
  Subflow* first = nullptr;
  for (const auto& subflow : subflows_) {
    if (subflow->is_initial()) first = subflow.get();
  }
  if (first == nullptr) return false;
  for (const auto& subflow : subflows_) {
    if (subflow.get() != first) subflow->reset(wire::ResetReason::protocol_error);
  }
  auto& tcb = first->tcb();
  if (peer_may_be_established_) {
    const auto& in = streams_.in;
    const auto& out = streams_.out;
    farewell_ = {.plain_from = tcb.sender().next(),
                 .acknowledged = tcb.receiver().acknowledged(),
                 .window_edge = in.edge(),
                 .intact = out.acked(),
                 .failed_at = receiver_.data_ack(),
                 .untold = out.acked() == out.sent() && !out.delivered() && in.next() > syn_bytes_};
    tcb.ack_soon();
  }
  stage_ = Stage::plain;
  retry_at_ = unanswered_since_ = never;
  sender_.forget_reinjections();
  context_.count(Counter::mptcp_fallback);
  first->become_plain();
  if (tcb.ever_synchronized()) first->on_acked(tcb.sender().acked());
  return true;
}

void Session::on_signals_after_fallback(const wire::MptcpSignals& signals) {
  if (!plain() || !signals.present) return;
  // Even before the key, the first mapping shows whether later ones are in step.
  if (is_server() && !receiver_.anchored()) {
    const auto mapping = signals.dss ? signals.dss->mapping : std::nullopt;
    if (signals.capable && signals.capable->receiver_key) {
      receiver_.anchor(Key(*signals.capable->sender_key).first + -syn_bytes_);
    } else if (mapping && !is_bare_data_fin(*mapping)) {
      receiver_.anchor(mapping->dsn + (1 - std::int64_t{mapping->subflow_seq} - syn_bytes_));
    }
  }
  const bool infinite = signals.dss && signals.dss->mapping && signals.dss->mapping->length == 0;
  if (signals.fail && !infinite && !farewell_.heard) farewell_.answer_due = true;
  farewell_.heard |= infinite || signals.fail;
  const bool news = infinite && !std::exchange(farewell_.followed, true);
  // Only an answer without a DATA_ACK tells a peer that has nothing else to send of the fallback.
  const bool waits = signals.dss && signals.dss->mapping &&
                     is_bare_data_fin(*signals.dss->mapping) && !peer_may_be_established_;
  if (!news && !waits && !farewell_.answer_due) return;
  for (const auto& subflow : subflows_) subflow->tcb().ack_soon();
}

}  // namespace syngate::mptcp
