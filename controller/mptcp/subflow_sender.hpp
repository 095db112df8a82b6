// Maps the data stream's bytes onto one subflow, and reinjects them when it stalls (RFC
// 8684 3.3.6).
//
// A subflow must retransmit what it has sent, even after another has delivered it. It reads those
// bytes from the stream. Once they are reinjected it keeps a copy, so that a stalled subflow does
// not hold up the stream's buffer.
#pragma once

#include "mptcp/dss.hpp"

namespace syngate::mptcp {

class SubflowSender {
 public:
  SubflowSender(const DataLevel& data, const tcp::Sender& sender)
      : data_(data), sender_(sender), copy_(data.context.pool) {}

  /// Maps the next bytes of the backlog to `segment`, without taking them. False if they are
  /// reinjected and there is no memory for their copy.
  bool map(tcp::SentSegment& segment, const DssCodec& dss);
  /// False if the bytes are still the stream's.
  bool gather_copy(const tcp::SentSegment& segment, tcp::Payload& payload) const;
  void on_acked(Position snd_una) {
    if (copy_.pages() > 0) copy_.keep({snd_una, copied_end_});
  }

  /// Whether a segment in flight has not been offered for reinjection yet.
  [[nodiscard]] bool can_reinject() const;
  /// Queues those segments for other subflows. False if they all have their DATA_ACK.
  bool reinject();
  /// Copies all that is in flight. False if there is no memory.
  bool copy_in_flight();
  /// The first byte of the stream that it may have to retransmit.
  [[nodiscard]] Offset still_needed() const;

 private:
  bool copy(const tcp::SentSegment& segment);

  const DataLevel& data_;
  const tcp::Sender& sender_;
  tcp::PageBuffer<Position> copy_;
  Position copied_end_;
  Position reinjected_end_;
};

}  // namespace syngate::mptcp
