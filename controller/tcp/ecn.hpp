// Explicit Congestion Notification (RFC 3168 6.1).
//
//   off --- request() ---> requested --- the SYN-ACK agrees ---> on <--- a SYN asks --- off
//    ^--- it does not, or the SYNs cross ---'                    |
//                                   echo_only <--- a copy of the SYN did not ask
//
// In `echo_only` the peer may believe that ECN is off. So we echo its marks, but send no ECT.
#pragma once

#include "wire/check.hpp"
#include "wire/segment.hpp"

namespace syngate::tcp {

class Ecn {
 public:
  void request() { transition(state_, {State::off}, State::requested); }
  void on_syn(const wire::Header& syn) {
    if (syn.has(wire::ece) && syn.has(wire::cwr)) transition(state_, {State::off}, State::on);
  }
  void on_repeated_syn(const wire::Header& syn) {
    if (state_ == State::on && !syn.has(wire::ece)) state_ = State::echo_only;
  }
  /// Only the first copy of our SYN asks, so after a retransmission the answer is ambiguous.
  void on_syn_ack(const wire::Header& syn_ack, bool syn_retransmitted) {
    if (state_ == State::off) return;
    const bool agrees = syn_ack.has(wire::ece) && !syn_ack.has(wire::cwr);
    const State agreed = syn_retransmitted ? State::echo_only : State::on;
    transition(state_, {State::requested}, agrees ? agreed : State::off);
  }
  void on_simultaneous_open() { transition(state_, {State::off, State::requested}, State::off); }

  /// Some paths drop a SYN for its ECN flags (6.1.1.1).
  [[nodiscard]] std::uint8_t syn_flags(bool retransmission) const {
    return state_ == State::requested && !retransmission ? wire::ece | wire::cwr : 0;
  }
  [[nodiscard]] std::uint8_t syn_ack_flags() const { return negotiated() ? wire::ece : 0; }

  /// Notes CE and CWR. True if the segment must be acknowledged at once.
  bool on_segment(const wire::Header& segment) {
    if (!negotiated()) return false;
    const bool ce = segment.ecn == wire::EcnField::congested;
    if (!ce && !segment.has(wire::cwr)) return false;
    ece_due_ = ce;
    return true;
  }

  [[nodiscard]] bool negotiated() const { return state_ >= State::on; }
  /// Whether new data is sent with ECT(0).
  [[nodiscard]] bool sends_ect() const { return state_ == State::on; }
  /// Every segment carries ECE from a CE mark until the peer's CWR (6.1.3).
  [[nodiscard]] bool ece_due() const { return ece_due_; }

 private:
  enum class State : std::uint8_t { off, requested, on, echo_only };

  State state_ = State::off;
  bool ece_due_ = false;
};

}  // namespace syngate::tcp
