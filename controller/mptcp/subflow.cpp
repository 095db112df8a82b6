// How a subflow joins (RFC 8684 3.2), stalls and ends.
#include "mptcp/subflow.hpp"

#include "mptcp/session.hpp"

namespace syngate::mptcp {

using tcp::Counter;
using wire::ResetReason;

Subflow::Subflow(Session& session, tcp::Tcb& tcb, Stage stage, SubflowEnds ends)
    : Carrier(session.streams()),
      session_(session),
      tcb_(tcb),
      received_(session.context().pool),
      own_(session.context().pool),
      ends_(ends),
      stage_(stage) {
  tcb.set_carrier(*this);
}

void Subflow::set_nonces(std::uint32_t local, std::uint32_t remote) {
  local_nonce_ = local;
  remote_nonce_ = remote;
}

void Subflow::set_syn_data(std::int64_t sent, std::int64_t received) {
  syn_bytes_sent_ = static_cast<std::uint16_t>(sent);
  syn_bytes_received_ = static_cast<std::uint16_t>(received);
  passed_ = highest_received_ = 1 + received;
}

bool Subflow::was_open() const {
  return tcb_.ever_synchronized() && (stage_ == Stage::initial || stage_ == Stage::joined);
}

bool Subflow::open() const { return was_open() && !tcb_.closed(); }

bool Subflow::shut_out() const {
  return tcb_.peer_window() == 0 && open() && session_.sender().window_open();
}

Subflow::Rank Subflow::rank() const {
  const bool early = is_initial() && !tcb_.closed();
  if (retiring_ || !(open() || early)) return Rank::unusable;
  if (stale_ || shut_out()) return Rank::stale;
  return backup() ? Rank::backup : Rank::regular;
}

bool Subflow::closed_by_peer() const {
  const auto error = tcb_.error();
  return tcb_.closed() && was_open() && (error == StreamError::none || error == StreamError::reset);
}

bool Subflow::broken() const {
  const bool chosen = retiring_ || reset_reason_ || peer_gave_reason_;
  return was_open() && tcb_.closed() && !chosen;
}

void Subflow::retire() {
  retiring_ = true;
  session_.forbid_fallback();
}

Digest Subflow::own_proof() const {
  return join_hmac(session_.local_key(), *session_.remote_key(), local_nonce_, remote_nonce_);
}

bool Subflow::check_proof(Bytes proof) {
  const auto expected =
      join_hmac(*session_.remote_key(), session_.local_key(), remote_nonce_, local_nonce_);
  if (begins_with(expected, proof)) return true;
  session_.context().count(Counter::mptcp_bad_hmac);
  reset(ResetReason::protocol_error);
  return false;
}

void Subflow::on_syn_ack(const wire::Segment& segment) {
  if (is_initial()) return session_.on_syn_ack(*this, segment);
  const auto& option = segment.options.mptcp.join_syn_ack;
  if (!option || !segment.payload.empty()) {
    session_.context().count(Counter::mptcp_bad_option);
    return reset(ResetReason::protocol_error);
  }
  remote_nonce_ = option->nonce;
  std::array<std::uint8_t, 8> proof{};
  wire::store(proof.data(), option->hmac);
  if (!check_proof(proof)) return;
  ends_.remote_id = option->address_id;
  ends_.remote_backup = option->backup;
  stage_ = Stage::confirming;
  retry_at_ = session_.context().now + tcb_.sender().rtt().timeout();
  session_.forbid_fallback();
}

bool Subflow::inspect_join(const wire::MptcpSignals& signals) {
  if (stage_ == Stage::joining && !signals.join_ack) {
    session_.context().count(Counter::mptcp_bad_option);
    reset(signals.present ? ResetReason::protocol_error : ResetReason::middlebox);
    return false;
  }
  if (stage_ == Stage::joining && !check_proof(signals.join_ack->hmac)) return false;
  complete_join();
  return !tcb_.closed();
}

void Subflow::complete_join() {
  stage_ = Stage::joined;
  retry_at_ = never;
  session_.on_joined(*this);
}

void Subflow::reset(ResetReason reason, StreamError error) {
  if (tcb_.closed()) return;
  reset_reason_ = reason;
  session_.context().count(Counter::mptcp_subflows_reset);
  tcb_.abort(error);
}

void Subflow::on_reset(const wire::Segment& segment) {
  if (session_.plain()) return;
  const auto& signals = segment.options.mptcp;
  peer_gave_reason_ = signals.reset.has_value();
  if (signals.reset) session_.context().count(Counter::mptcp_tcprst_received);
  if (signals.fail) session_.context().count(Counter::mptcp_fail_received);
  if (signals.fastclose_key) {
    tcb_.close(StreamError::reset);
    session_.on_fastclose(*signals.fastclose_key);
  }
}

void Subflow::verify() {
  if (!open()) return reset(ResetReason::unspecified, StreamError::unreachable);
  stale_ = true;
  tcb_.probe();
  retry_at_ = session_.context().now + 3 * tcb_.sender().rtt().timeout();
}

void Subflow::on_time() {
  const auto now = session_.context().now;
  if (deadline() > now) return;
  if (session_.plain()) return release_held_byte();
  // The third ACK of a join is repeated until the server acknowledges it.
  if (stage_ != Stage::confirming || ++retries_ > 5) {
    return reset(ResetReason::unspecified, StreamError::timed_out);
  }
  tcb_.ack_soon();
  retry_at_ = now + tcb_.sender().rtt().timeout(retries_);
}

bool Subflow::rescue() {
  const auto& board = tcb_.sender().board();
  auto index = board.find(std::exchange(rescued_end_, tcb_.sender().next()));
  if (index == board.size()) return false;
  bool any = false;
  for (; index < board.size(); ++index) {
    any |= session_.sender().reinject({board[index].data, board[index].data + board[index].length});
  }
  if (any) session_.context().count(Counter::mptcp_reinjections);
  if (!tcb_.closed() && !keep_own_copy(nullptr)) {
    reset(ResetReason::no_resources, StreamError::exhausted);
  }
  return any;
}

}  // namespace syngate::mptcp
