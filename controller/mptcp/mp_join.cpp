#include "mptcp/mp_join.hpp"

namespace syngate::mptcp {
namespace {

constexpr unsigned max_third_ack_retransmissions = 5;

}  // namespace

Digest JoinHandshake::local_hmac() const {
  return join_hmac(keys_.local_key(), keys_.remote_key(), local_nonce_, remote_nonce_);
}

bool JoinHandshake::is_remote_hmac(Bytes truncated) const {
  return begins_with(join_hmac(keys_.remote_key(), keys_.local_key(), remote_nonce_, local_nonce_),
                     truncated);
}

bool JoinHandshake::on_syn_ack(const wire::MpJoinSynAck& option, Instant retransmit_at) {
  remote_nonce_ = option.nonce;
  std::array<std::uint8_t, 8> hmac{};
  wire::store(hmac.data(), option.hmac);
  if (!is_remote_hmac(hmac)) return false;
  transition(state_, {State::joining}, State::confirming);
  retransmit_at_ = retransmit_at;
  return true;
}

bool JoinHandshake::on_third_ack(const wire::MpJoinAck& option) {
  if (!is_remote_hmac(option.hmac)) return false;
  transition(state_, {State::joining}, State::joined);
  return true;
}

bool JoinHandshake::take_retransmission(Instant now, const tcp::RttEstimator& rtt) {
  SYNGATE_CHECK(state_ == State::confirming);
  retransmit_at_ = now + rtt.rto(++retransmissions_);
  return retransmissions_ <= max_third_ack_retransmissions;
}

void JoinHandshake::write_syn(const SubflowEnds& ends, wire::OptionWriter& out) const {
  wire::write(out, wire::MpJoinSyn{ends.local_backup, ends.local_id, keys_.remote_key().token,
                                   local_nonce_});
}

void JoinHandshake::write_syn_ack(const SubflowEnds& ends, wire::OptionWriter& out) const {
  wire::write(out, wire::MpJoinSynAck{ends.local_backup, ends.local_id,
                                      wire::load64(local_hmac().data()), local_nonce_});
}

void JoinHandshake::write_third_ack(wire::OptionWriter& out) const {
  wire::MpJoinAck option;
  std::copy_n(local_hmac().begin(), option.hmac.size(), option.hmac.begin());
  wire::write(out, option);
}

}  // namespace syngate::mptcp
