// What has arrived of the peer's sequence space, and when to acknowledge it.
#pragma once

#include <array>
#include <optional>

#include "tcp/context.hpp"
#include "tcp/range_set.hpp"

namespace syngate::tcp {

class Receiver {
 public:
  static constexpr std::size_t most_blocks = 4;

  [[nodiscard]] Position next() const { return next_; }
  /// The furthest right edge that was ever advertised.
  [[nodiscard]] Position edge() const { return edge_; }
  /// Last.ACK.sent of RFC 7323.
  [[nodiscard]] Position acknowledged() const { return acknowledged_; }
  [[nodiscard]] const RangeSet& ahead() const { return ahead_; }
  [[nodiscard]] bool finished() const { return fin_ && next_ > *fin_; }

  void offer(std::int64_t window) { edge_ = std::max(edge_, next_ + window); }
  /// Records bytes at or after next() that are now stored.
  void add(Range range);
  /// Remembers the FIN's place. What lies behind a hole is far easier to forge than what comes in
  /// order, so such a FIN gives way to data beyond it, and such data to a FIN in order.
  void add_fin(Position place);
  /// Steps over the FIN if everything before it is there.
  bool take_fin();
  void note_duplicate(Range range) { duplicate_ = range; }

  /// Delays the acknowledgment of `bytes`, unless two segments' worth now wait (RFC 5681 4.2).
  void owe_ack(std::int64_t bytes, Instant now);
  void owe_ack_now() { ack_at_ = Instant::min(); }
  /// The segment at `place` was out of order or a copy, so its sender learns from the answer. That
  /// waits for the end of the batch, and replaces earlier ones that would add nothing.
  void owe_report(Position place, bool sack);
  [[nodiscard]] bool owes_report() const { return !reports_.empty(); }
  /// Puts the oldest report first in the next blocks().
  void take_report();
  [[nodiscard]] Instant ack_at() const { return ack_at_; }
  /// There is something to say that only SACK blocks can.
  [[nodiscard]] bool has_blocks() const { return duplicate_ || !ahead_.empty(); }
  /// The blocks to send, a D-SACK and then the newest first (RFC 2018 section 4, RFC 2883).
  std::size_t blocks(std::array<Range, most_blocks>& into) const;
  void on_ack_sent(bool with_blocks);

 private:
  struct Report {
    Position place = 0;
    Range duplicate;  ///< May be empty.
  };

  void put_first(Position place);

  Position next_ = 1;
  Position edge_ = 1;
  Position acknowledged_ = 1;
  RangeSet ahead_;
  Ring<Report> reports_;
  std::array<Position, most_blocks> newest_{};
  std::optional<Range> duplicate_;
  std::optional<Position> fin_;
  Instant ack_at_ = never;
  std::int32_t largest_segment_ = 536;
  std::uint8_t prompt_acks_ = 16;
};

}  // namespace syngate::tcp
