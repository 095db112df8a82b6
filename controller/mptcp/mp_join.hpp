// The MP_JOIN handshake of a further subflow (RFC 8684 3.2).
//
//   server:  joining --- HMAC in the third ACK -----------------------------> joined
//   client:  joining --- HMAC in the SYN-ACK ---> confirming --- any ACK ---> joined
#pragma once

#include "mptcp/mp_capable.hpp"

namespace syngate::mptcp {

/// The address IDs and priorities of a subflow's two ends.
struct SubflowEnds {
  std::uint8_t local_id = 0;
  std::uint8_t remote_id = 0;
  bool local_backup = false;
  bool remote_backup = false;
};

class JoinHandshake {
 public:
  enum class State : std::uint8_t { joining, confirming, joined };

  /// A client learns `remote_nonce` from the SYN-ACK.
  JoinHandshake(const CapableHandshake& keys, std::uint32_t local_nonce, std::uint32_t remote_nonce)
      : keys_(keys), local_nonce_(local_nonce), remote_nonce_(remote_nonce) {}

  [[nodiscard]] State state() const { return state_; }

  /// Both are false if the HMAC is wrong. The third ACK is repeated at `retransmit_at`.
  bool on_syn_ack(const wire::MpJoinSynAck& option, Instant retransmit_at);
  bool on_third_ack(const wire::MpJoinAck& option);
  /// The server has answered the client's third ACK.
  void on_confirmation() { transition(state_, {State::confirming}, State::joined); }

  [[nodiscard]] Instant deadline() const {
    return state_ == State::confirming ? retransmit_at_ : never;
  }
  /// Call at the deadline. False if the third ACK has been repeated often enough.
  bool take_retransmission(Instant now, const tcp::RttEstimator& rtt);

  void write_syn(const SubflowEnds& ends, wire::OptionWriter& out) const;
  void write_syn_ack(const SubflowEnds& ends, wire::OptionWriter& out) const;
  void write_third_ack(wire::OptionWriter& out) const;

 private:
  [[nodiscard]] Digest local_hmac() const;
  [[nodiscard]] bool is_remote_hmac(Bytes truncated) const;

  const CapableHandshake& keys_;
  Instant retransmit_at_;
  std::uint32_t local_nonce_;
  std::uint32_t remote_nonce_;
  State state_ = State::joining;
  std::uint8_t retransmissions_ = 0;
};

}  // namespace syngate::mptcp
