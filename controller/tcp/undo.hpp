// Finds that a loss recovery was spurious, so that its reduction of cwnd can be undone.
//
//   off -- arm() --> armed -- a retransmission --> timing -- its ACK --> counting
//    ^------------------------- disarm(), from any state -------------------'
//
// While timing, the first retransmission's ACK may echo an older timestamp (Eifel, RFC 3522). While
// timing or counting, D-SACKs may report every retransmitted byte as a copy (RFC 3708).
#pragma once

#include "tcp/acknowledgment.hpp"

namespace syngate::tcp {

class Undo {
 public:
  void arm(Position snd_una) {
    transition(state_, {State::off}, State::armed);
    undo_marker_ = snd_una;
    undo_retrans_ = 0;
  }
  void disarm() { state_ = State::off; }

  void on_retransmission(const SentSegment& segment, Instant now) {
    if (state_ == State::armed) {
      state_ = State::timing;
      first_retransmitted_ = segment.begin;
      retrans_stamp_ = std::chrono::floor<std::chrono::milliseconds>(now);
    }
    undo_retrans_ += segment.size();
  }

  /// Whether `ack` has a D-SACK for a retransmission of this recovery.
  [[nodiscard]] bool counts_dsack(const Acknowledgment& ack) const {
    return state_ >= State::timing && ack.dsack && ack.dsack->begin >= undo_marker_;
  }
  /// True once every retransmitted byte has been reported.
  bool on_dsack(SeqRange block) { return (undo_retrans_ -= block.size()) <= 0; }
  /// True if `ack` is the first to cover the first retransmission, and answers the original.
  bool echoes_original(const Acknowledgment& ack) {
    if (state_ != State::timing || ack.number <= first_retransmitted_) return false;
    state_ = State::counting;
    return ack.echoed && *ack.echoed < retrans_stamp_;
  }

 private:
  enum class State : std::uint8_t { off, armed, timing, counting };

  Position undo_marker_;  ///< snd_una when the recovery began.
  Position first_retransmitted_;
  Instant retrans_stamp_;
  std::int64_t undo_retrans_ = 0;  ///< Retransmitted bytes that no D-SACK has reported.
  State state_ = State::off;
};

}  // namespace syngate::tcp
