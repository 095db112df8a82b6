// What has arrived of the peer's sequence space, and when to acknowledge it.
#pragma once

#include <array>
#include <optional>

#include "tcp/carrier.hpp"
#include "tcp/range_set.hpp"

namespace syngate::tcp {

class Receiver {
 public:
  /// What became of a segment's payload.
  enum class Stored : std::uint8_t {
    in_sequence,  ///< All of it was next, and no data waits behind a gap.
    irregular,    ///< It was out of order, a copy, beyond the window, or it filled a gap.
    dropped,      ///< There is no room for it.
  };

  [[nodiscard]] Position rcv_nxt() const { return rcv_nxt_; }
  /// The furthest right edge that was ever advertised.
  [[nodiscard]] Position rcv_adv() const { return rcv_adv_; }
  /// Last.ACK.sent of RFC 7323.
  [[nodiscard]] Position last_ack_sent() const { return last_ack_sent_; }
  [[nodiscard]] const RangeSet<Position>& out_of_order() const { return out_of_order_; }
  [[nodiscard]] bool fin_received() const { return fin_ && rcv_nxt_ > *fin_; }

  void advertise(std::int64_t window) { rcv_adv_ = std::max(rcv_adv_, rcv_nxt_ + window); }
  /// Gives `carrier` the part of a payload that is new and within the window. The carrier may close
  /// the connection meanwhile.
  Stored store(Position begin, Bytes payload, Carrier& carrier, Context& context);
  /// Remembers the FIN's place. An out-of-order segment is far easier to forge than one in order.
  /// So data beyond an out-of-order FIN cancels that FIN, and an in-order FIN discards such data.
  void add_fin(Position place);
  /// Steps over the FIN if everything before it is there.
  bool take_fin();
  void note_duplicate(SeqRange range) { dsack_ = range; }

  /// Delays the acknowledgment of `bytes`, unless two segments' worth now wait (RFC 5681 4.2).
  void delay_ack(std::int64_t bytes, Instant now);
  void ack_now() { ack_due_at_ = Instant::min(); }
  /// The segment at `place` was out of order or a copy, so it gets an ACK of its own. The ACK waits
  /// for the end of the batch, and replaces queued ones that would tell the sender nothing more.
  void queue_dupack(Position place, bool sack);
  [[nodiscard]] bool dupack_due() const { return !dupacks_.empty(); }
  /// Dequeues the oldest such ACK, and puts its block first in the next blocks().
  void take_dupack();
  [[nodiscard]] Instant ack_due_at() const { return ack_due_at_; }
  /// There is a SACK or D-SACK block to send.
  [[nodiscard]] bool has_blocks() const { return dsack_ || !out_of_order_.empty(); }
  /// The blocks to send, a D-SACK and then the newest first (RFC 2018 section 4, RFC 2883).
  std::size_t blocks(std::array<SeqRange, max_sack_blocks>& into) const;
  void on_ack_sent(bool with_blocks);

 private:
  struct Dupack {
    Position place;
    SeqRange duplicate;  ///< May be empty.
  };

  bool keep(SeqRange range, Bytes payload, Carrier& carrier, Context& context);
  void add(SeqRange range);
  void put_first(Position place);

  Position rcv_nxt_ = first_position;
  Position rcv_adv_ = first_position;
  Position last_ack_sent_ = first_position;
  RangeSet<Position> out_of_order_;
  Ring<Dupack> dupacks_;
  std::array<Position, max_sack_blocks> newest_{};
  std::optional<SeqRange> dsack_;
  std::optional<Position> fin_;
  Instant ack_due_at_ = never;
  std::int32_t rcv_mss_ = 536;
  std::uint8_t quick_acks_ = 16;
};

}  // namespace syngate::tcp
