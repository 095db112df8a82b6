// Whether a connection may still fall back to plain TCP (RFC 8684 3.7), and the fallback itself.
//
//   possible --- forbid() ---> forbidden
//       `------- start() ----> done
//
// It is possible for as long as the first subflow alone has carried the whole stream, in order.
// Afterwards a FallbackCarrier stands in for that Subflow.
#pragma once

#include <memory>

#include "mptcp/fallback_carrier.hpp"

namespace syngate::mptcp {

class Fallback {
 public:
  explicit Fallback(const DataLevel& data) : data_(data) {}

  [[nodiscard]] bool possible() const { return state_ == State::possible; }
  [[nodiscard]] bool done() const { return state_ == State::done; }

  // Before a fallback.
  /// The data stream and the first subflow's bytes are no longer the same.
  void forbid() {
    if (possible()) state_ = State::forbidden;
  }
  /// The peer may now count on MPTCP, and so would have to be told of a fallback.
  void on_peer_established() { peer_may_be_established_ = true; }
  /// `bytes` were next in the stream.
  void on_received(Bytes bytes) {
    if (possible()) guard_.on_received(bytes, data_.context.now);
  }
  void on_data_sent() { guard_.on_sent(data_.streams.out.sent()); }
  void on_data_ack() {
    guard_.on_data_ack(data_.streams.out.acked());
    on_peer_established();
  }
  /// Whether data without a mapping could be old data that the peer has reinjected.
  [[nodiscard]] bool peer_may_reinject() const {
    return possible() && guard_.peer_may_resend(data_.context.now);
  }
  /// Forbids the fallback if `unmapped` begins like data that the stream already has.
  void forbid_if_seen(Bytes unmapped) {
    if (guard_.has_seen(unmapped)) forbid();
  }

  /// Takes over the first subflow's Tcb. `subflow` still supplies the bytes that it has sent, and
  /// has passed on what it received before `passed`. The caller then gives the stream the rest.
  void start(tcp::Tcb& tcb, const tcp::Carrier& subflow, Position passed) {
    transition(state_, {State::possible}, State::done);
    data_.context.count(tcp::Counter::mptcp_fallback);
    carrier_ = std::make_unique<FallbackCarrier>(data_, tcb, subflow, passed, guard_,
                                                 peer_may_be_established_);
  }
  /// Null before the fallback, and once the first subflow is gone.
  [[nodiscard]] FallbackCarrier* carrier() const { return carrier_.get(); }
  void on_first_subflow_removed() { carrier_.reset(); }

 private:
  enum class State : std::uint8_t { possible, forbidden, done };

  const DataLevel& data_;
  ResendGuard guard_;
  std::unique_ptr<FallbackCarrier> carrier_;
  State state_ = State::possible;
  bool peer_may_be_established_ = false;
};

}  // namespace syngate::mptcp
