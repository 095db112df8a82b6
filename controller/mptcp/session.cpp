#include "mptcp/session.hpp"

#include <algorithm>

namespace syngate::mptcp {

using tcp::Counter;
using wire::ResetReason;

namespace {

// How long a server with no subflow left waits for a join.
constexpr Duration rejoin_wait = 15s;
// How often a client repeats its key to a server that has not confirmed it.
constexpr unsigned key_retransmissions = 3;
// What one expiry of the data level's timer reinjects at most.
constexpr std::int64_t max_reinjection = 65536;

}  // namespace

MptcpSession::MptcpSession(tcp::Context& context, tcp::Streams& streams, PathProvider& provider,
                           tcp::Tcb& first, Role role, const SessionKey& key,
                           const MptcpOptions& options)
    : provider_(provider),
      receiver_(streams.in),
      sender_(streams.out, key.first),
      capable_(context, streams, receiver_, role, key, options),
      data_{context, streams, capable_, sender_, receiver_},
      fallback_(data_),
      scheduler_(data_),
      paths_(*this, provider, context, capable_, options, first.flow()),
      early_reply_(options.early_reply && role == Role::server) {
  add_subflow(first, paths_.ends_for(first.flow().local), std::nullopt);
}

// Only a join has nonces.
void MptcpSession::add_subflow(tcp::Tcb& tcb, SubflowEnds ends,
                               std::optional<std::uint32_t> remote_nonce) {
  std::optional<JoinHandshake> handshake;
  if (remote_nonce) {
    handshake.emplace(capable_, static_cast<std::uint32_t>(provider_.random()), *remote_nonce);
  }
  SubflowEvents& events = *this;
  scheduler_.add(std::make_unique<Subflow>(events, data_, fallback_, tcb, ends, handshake));
}

void MptcpSession::on_syn(const wire::MpCapable& option) {
  capable_.on_syn(option);
  subflows().front()->on_syn_data();
}

void MptcpSession::on_initial_syn_ack(Subflow& first, const wire::Segment& segment) {
  if (!capable_.on_syn_ack(segment)) {
    fall_back();
    return;
  }
  first.on_syn_data();
  sender_.skip(capable_.syn_data().sent);
  fallback_.on_peer_established();
}

bool MptcpSession::on_initial_segment(Subflow& first, const tcp::Arrival& arrival) {
  switch (capable_.inspect(arrival, first.tcb())) {
    case CapableHandshake::Verdict::accept: break;
    case CapableHandshake::Verdict::drop: return false;
    case CapableHandshake::Verdict::established: paths_.start(); break;
    case CapableHandshake::Verdict::unmapped: return fall_back();
    case CapableHandshake::Verdict::not_mptcp:
      if (fall_back()) fallback_.carrier()->on_signals(arrival.segment.options.mptcp);
      break;
    case CapableHandshake::Verdict::wrong_key: abort(StreamError::protocol); return false;
  }
  return true;
}

bool MptcpSession::fall_back() {
  const auto first = std::ranges::find_if(subflows(), &Subflow::is_initial);
  if (!fallback_.possible() || first == subflows().end()) return fallback_.done();
  for (const auto& subflow : subflows()) {
    if (!subflow->is_initial()) subflow->reset(ResetReason::protocol_error);
  }
  capable_.abandon();
  rto_.stop();
  sender_.forget_reinjections();
  (*first)->become_plain();
  return true;
}

// A client whose key went with its data waits for that data's DATA_ACK. An earlier one may come
// from a server that has only inferred the numbers, and that would refuse joins.
bool MptcpSession::manages_paths() const {
  return capable_.state() == CapableHandshake::State::established && !aborted() &&
         !data_.streams.complete() && (!capable_.key_goes_with_data() || sender_.confirmed());
}

// A client that moves leaves dead subflows behind, so a join may evict a stale one.
bool MptcpSession::accepts_join(const Endpoint& local) const {
  const bool has_stale = std::ranges::any_of(subflows(), &Subflow::stale);
  return capable_.is_server() && manages_paths() && subflows().size() < max_subflows + has_stale &&
         paths_.accepts_join(local);
}

void MptcpSession::accept_join(tcp::Tcb& tcb, const wire::MpJoinSyn& option) {
  SYNGATE_CHECK(accepts_join(tcb.flow().local));
  auto ends = paths_.ends_for(tcb.flow().local);
  ends.remote_id = option.address_id;
  ends.remote_backup = option.backup;
  add_subflow(tcb, ends, option.nonce);
}

void MptcpSession::join(const Address& local, const Endpoint& remote, std::uint8_t remote_id) {
  tcp::Tcb* const tcb =
      subflows().size() < max_subflows ? provider_.open_subflow(local, remote) : nullptr;
  if (tcb == nullptr) return data_.context.count(Counter::mptcp_joins_refused);
  auto ends = paths_.ends_for(tcb->flow().local);
  ends.remote_id = remote_id;
  add_subflow(*tcb, ends, 0);
}

void MptcpSession::on_joined(Subflow& subflow) {
  fallback_.forbid();
  data_.context.count(Counter::mptcp_joins);
  if (subflows().size() <= max_subflows) return;
  const auto stale = std::ranges::find_if(subflows(), &Subflow::stale);
  auto& surplus = stale != subflows().end() ? **stale : subflow;
  surplus.reset(ResetReason::no_resources, StreamError::exhausted);
}

bool MptcpSession::keeps(const tcp::Tcb& tcb) const {
  return capable_.is_server() && manages_paths() && scheduler_.signal_path() == nullptr &&
         scheduler_.subflow_of(tcb).closed_by_peer();
}

void MptcpSession::remove(const tcp::Tcb& tcb) {
  SYNGATE_CHECK(tcb.closed());
  auto& gone = scheduler_.subflow_of(tcb);
  if (manages_paths() && gone.broken()) {
    paths_.on_broken(tcb.flow());
    // A last subflow that was reset is replaced at once. One that timed out is not, since its
    // timeout is the connection's user timeout.
    if (scheduler_.signal_path() == nullptr && gone.closed_by_peer())
      paths_.join_due_by(never - 1us);
  }
  if (subflows().size() > 1 && !fallen_back() && !aborted()) gone.reinject();
  if (gone.is_initial()) fallback_.on_first_subflow_removed();
  scheduler_.remove(gone);
  sender_.repeat_fin();
}

bool MptcpSession::has_subflow(const Address& local, const Endpoint& remote) const {
  return std::ranges::any_of(subflows(), [&](const auto& subflow) {
    const auto& tcb = subflow->tcb();
    return !tcb.closed() && tcb.flow().local.address == local && tcb.flow().remote == remote;
  });
}

void MptcpSession::check_addresses() {
  if (capable_.state() == CapableHandshake::State::established) paths_.check_addresses();
}

// If all subflows are on that address they stay, as a TCP connection would: it may come back.
void MptcpSession::drop_subflows_on(const Address& local) {
  const auto is_there = [&](const auto& subflow) {
    return subflow->tcb().flow().local.address == local;
  };
  if (std::ranges::all_of(subflows(), is_there)) return;
  for (const auto& subflow : subflows()) {
    if (is_there(subflow)) subflow->reset(ResetReason::unspecified, StreamError::unreachable);
  }
}

void MptcpSession::on_signals(const wire::MptcpSignals& signals, std::int64_t window) {
  if (signals.dss && signals.dss->data_ack) on_data_ack(*signals.dss->data_ack, window);
  if (signals.add_address) on_add_address(*signals.add_address);
  for (const auto id : signals.removed_ids) {
    data_.context.count(Counter::mptcp_addresses_removed);
    paths_.on_removal(id);
    for (const auto& subflow : subflows()) {
      if (subflows().size() > 1 && subflow->ends().remote_id == id) subflow->verify();
    }
  }
  if (signals.fastclose_key) on_fastclose(*signals.fastclose_key);
}

void MptcpSession::on_data_ack(wire::Dsn ack, std::int64_t window) {
  const auto& out = data_.streams.out;
  const Offset before = out.acked() + out.delivered();
  if (!sender_.on_data_ack(ack, window)) return data_.context.count(Counter::mptcp_bad_option);
  fallback_.on_data_ack();
  const bool confirms_key = capable_.on_data_ack();
  if (confirms_key) paths_.start();
  rto_.on_data_ack(confirms_key || out.acked() + out.delivered() > before, before < out.end());
}

void MptcpSession::on_add_address(const wire::AddAddress& option) {
  if (!capable_.has_remote_key()) return data_.context.count(Counter::mptcp_bad_option);
  if (!option.hmac) return paths_.on_echo(option);
  if (*option.hmac != address_hmac(capable_.remote_key(), capable_.local_key(), option)) {
    return data_.context.count(Counter::mptcp_bad_hmac);
  }
  if (capable_.on_signed_announcement()) {
    paths_.start();
    subflows().front()->tcb().probe();  // The answer brings the DSS that joins wait for.
  }
  fallback_.on_peer_established();
  data_.context.count(Counter::mptcp_addresses_received);
  paths_.on_announcement(option);
}

void MptcpSession::on_fastclose(std::uint64_t key) {
  if (key != capable_.local_key().value) return data_.context.count(Counter::mptcp_bad_key);
  data_.context.count(Counter::mptcp_fastclose_received);
  error_ = StreamError::reset;
  for (const auto& subflow : subflows()) {
    subflow->on_connection_aborted();
    subflow->reset(ResetReason::unspecified, error_);
  }
}

void MptcpSession::abort(StreamError error) {
  SYNGATE_CHECK(error != StreamError::none);
  if (!aborted()) error_ = error;
  for (const auto& subflow : subflows()) {
    subflow->on_connection_aborted();
    subflow->tcb().abort(error);
  }
}

// A FIN ends only its subflow (3.3.3). After the peer's DATA_FIN, the last subflow stays open to
// carry the rest of our data.
void MptcpSession::on_fin(Subflow& subflow) {
  const bool others = std::ranges::any_of(subflows(), [&](const auto& other) {
    return other.get() != &subflow && other->rank() < Subflow::Rank::stale;
  });
  if (others || !data_.streams.in.ended()) subflow.close();
}

void MptcpSession::free_acknowledged() {
  Offset needed = data_.streams.out.end();
  for (const auto& subflow : subflows()) needed = std::min(needed, subflow->still_needed());
  data_.streams.out.acknowledge(tcp::stream_start, needed);
}

tcp::Backlog MptcpSession::backlog_for(const Subflow& subflow) const {
  const bool may_send = capable_.state() != CapableHandshake::State::waiting || early_reply_;
  return may_send ? scheduler_.backlog_for(subflow) : tcp::Backlog{};
}

// While the client offers its key, its data carries no DATA_ACK.
void MptcpSession::on_data_sent() {
  if (capable_.state() != CapableHandshake::State::offering) fallback_.on_data_sent();
  capable_.on_data_sent();
}

bool MptcpSession::flush() {
  if (subflows().empty()) return true;
  const bool active = !fallen_back() && !aborted();
  if (active) scheduler_.prepare();
  bool done = true;
  for (const auto& subflow : subflows()) done &= subflow->tcb().flush();
  if (active && capable_.state() != CapableHandshake::State::waiting) {
    done &= !scheduler_.reinject_from_slow_subflows();
    done &= send_data_fin();
    if (Subflow* const via = manages_paths() ? scheduler_.signal_path() : nullptr) {
      const auto count = subflows().size();
      done &= paths_.flush(*via) && subflows().size() == count;
    }
    arm_rto();
  }
  const bool awaits_join = std::ranges::any_of(
      subflows(), [this](const auto& subflow) { return keeps(subflow->tcb()); });
  rejoin_until_ = awaits_join ? std::min(rejoin_until_, data_.context.now + rejoin_wait) : never;
  return done;
}

// It has a segment of its own, so that it follows the key (draft, 3.1.4) and leaves ACKs room for
// SACK blocks.
bool MptcpSession::send_data_fin() {
  if (!sender_.fin_ready() || (sender_.fin_sent() && !sender_.fin_repeat_due())) return true;
  Subflow* const best = scheduler_.signal_path();
  if (best == nullptr) return true;
  auto& tcb = best->tcb();
  if (tcb.handshake().must_await_ack(tcb.sender().snd_nxt())) return true;
  // A server that sees the DATA_FIN before the key falls back. One loss must not cause that.
  if (capable_.take_key_repeat()) {
    tcb.ack_now();
    if (!tcb.flush()) return false;
  }
  // A repeat goes on all subflows, and counts as sent if one of them had room. Trying again for
  // the sake of the rest would repeat the other copies without end.
  bool sent = false;
  for (const auto& subflow : subflows()) {
    const bool chosen = subflow.get() == best || (sender_.fin_repeat_due() && subflow->open());
    if (chosen) sent |= subflow->send_data_fin();
  }
  if (sent) sender_.on_fin_sent();
  return sent;
}

void MptcpSession::arm_rto() {
  const auto& out = data_.streams.out;
  const bool opening = capable_.key_goes_on_acks() || capable_.awaits_dss();
  const bool awaits_data_ack = out.acked() < out.sent() ||
                               (sender_.fin_sent() && !out.delivered()) ||
                               (opening && rto_.backoff() < key_retransmissions);
  if (!awaits_data_ack) return rto_.stop();
  if (!rto_.running()) rto_.start(data_.context.now, scheduler_.longest_rto(), sender_.fin_sent());
}

void MptcpSession::on_rto() {
  rto_.on_expiry();
  sender_.repeat_fin();
  auto& first = subflows().front()->tcb();
  if (capable_.state() == CapableHandshake::State::offering) {
    // A server that has fallen back never sends a DATA_ACK, but it will acknowledge a FIN.
    const bool ignored = capable_.key_goes_with_data() ? first.sender().scoreboard().empty()
                                                       : rto_.backoff() > key_retransmissions;
    if (ignored && !fall_back()) abort(StreamError::protocol);
    if (!ignored && capable_.key_goes_on_acks()) first.ack_now();
    return;
  }
  if (capable_.awaits_dss()) first.probe();

  // Data that a subflow delivered but that got no DATA_ACK was dropped above TCP.
  const auto& out = data_.streams.out;
  const tcp::StreamRange lost{out.acked(), std::min(out.sent(), out.acked() + max_reinjection)};
  if (!scheduler_.idle() || !sender_.reinject(lost)) return;
  data_.context.count(Counter::mptcp_reinjections);
  for (const auto& subflow : subflows()) subflow->on_data_ack_overdue();
}

Instant MptcpSession::give_up_at() const {
  if (!rto_.user_timer().running() || subflows().empty()) return never;
  return rto_.user_timer().deadline(subflows().front()->tcb().user_timeout());
}

void MptcpSession::on_time() {
  const Instant now = data_.context.now;
  if (aborted()) return;
  if (auto* const carrier = fallback_.carrier()) carrier->on_time();
  for (const auto& subflow : subflows()) subflow->on_time();
  if (give_up_at() <= now) return abort(StreamError::timed_out);
  if (rejoin_until_ <= now && scheduler_.signal_path() == nullptr) return abort(StreamError::reset);
  if (rto_.deadline() <= now && !subflows().empty()) on_rto();
}

Instant MptcpSession::deadline() const {
  if (aborted()) return never;
  Instant first = std::min({rto_.deadline(), give_up_at(), rejoin_until_});
  if (const auto* const carrier = fallback_.carrier()) first = std::min(first, carrier->deadline());
  for (const auto& subflow : subflows()) first = std::min(first, subflow->deadline());
  const bool signals = manages_paths() && scheduler_.signal_path() != nullptr;
  return signals ? std::min(first, paths_.deadline()) : first;
}

}  // namespace syngate::mptcp
