// A record of each segment in flight, and whether it was selectively acknowledged, lost or
// retransmitted (RFC 6675, RFC 8985).
#pragma once

#include <array>
#include <optional>
#include <span>

#include "tcp/context.hpp"
#include "tcp/range_set.hpp"
#include "tcp/ring.hpp"

namespace syngate::tcp {

inline constexpr std::size_t max_sack_blocks = 4;

/// The state of delivery rate sampling when a segment was sent.
struct RateStamp {
  std::uint32_t delivered = 0;  ///< The low bits of C.delivered.
  // Microseconds since C.delivered_time and C.first_send_time.
  std::uint32_t delivered_age = 0;
  std::uint32_t first_send_age = 0;
  bool app_limited = false;
};

struct SentSegment {
  Position begin;
  Offset data;  ///< Where its first byte lies in the application's stream.
  Instant sent_at;
  RateStamp rate;
  std::uint32_t order = 0;  ///< Counts transmissions, since a batch shares one time.
  std::uint16_t length = 0;
  // An MPTCP mapping outlives splits and partial acknowledgments. It begins `mapping_skip` bytes
  // before this segment; a length of 0 means that there is none.
  std::uint16_t mapping_skip = 0;
  std::uint16_t mapping_length = 0;
  std::uint16_t mapping_checksum = 0;
  bool fin = false;
  bool sacked = false;
  bool lost = false;  ///< And not yet sent again.
  bool retransmitted = false;

  [[nodiscard]] std::int64_t size() const { return length + fin; }
  [[nodiscard]] Position end() const { return begin + size(); }
};

/// What one acknowledgment reported for the first time.
struct Delivery {
  /// A retransmission sent after this cannot be what was acknowledged (RFC 8985 6.2, step 2).
  Instant plausible_until;
  std::int64_t bytes = 0;
  /// The transmission order and time of the most recently sent among the delivered segments.
  std::optional<std::uint32_t> latest_order;
  Instant latest_sent_at;
  RateStamp latest_stamp;
  /// The latest time of sending among those that were never retransmitted: an RTT sample.
  std::optional<Instant> timed_from;
  bool includes_retransmission = false;
  bool reordered = false;
};

class Scoreboard {
 public:
  [[nodiscard]] bool empty() const { return segments_.empty(); }
  [[nodiscard]] std::size_t size() const { return segments_.size(); }
  const SentSegment& operator[](std::size_t index) const { return segments_[index]; }
  /// The index of the first segment that ends after `place`.
  [[nodiscard]] std::size_t find(Position place) const;

  /// Bytes that are taken to be in the network (RFC 6675).
  [[nodiscard]] std::int64_t pipe() const { return bytes_out_ - sacked_out_ - lost_out_; }
  [[nodiscard]] bool has_losses() const { return lost_out_ > 0; }
  [[nodiscard]] std::int64_t lost_bytes() const { return lost_out_; }
  [[nodiscard]] std::size_t sacked_segments() const { return sacked_segments_; }

  /// Keeps a record for each `mss` bytes, since the peer reports and loses them one by one.
  void append(SentSegment segment, std::uint16_t mss, Instant now);
  /// The index of the first lost segment. There must be one.
  std::size_t first_lost();
  /// Records that the first `mss` bytes of a segment are being sent again, and returns them.
  const SentSegment& resend(std::size_t index, std::uint16_t mss, RateStamp rate, Instant now);

  void acknowledge(Position place, Delivery& delivery);
  void acknowledge_selectively(std::span<const SeqRange> blocks, Delivery& delivery);

  void mark_lost(std::size_t index);
  /// Marks what was sent before transmission `order` and no later than `cutoff`. Returns the
  /// earliest time of sending among those that were spared for being later.
  std::optional<Instant> mark_lost_before(std::uint32_t order, Instant cutoff);
  void mark_all_lost();
  /// The receiver may have dropped what it reported (RFC 2018 section 8).
  void forget_sacks();
  void forget_losses();
  void clear() { *this = {}; }

 private:
  struct Resent {
    Position begin;
    std::uint32_t order;
  };

  void deliver(const SentSegment& segment, Delivery& delivery);
  void sack(SeqRange block, Delivery& delivery);
  void stamp(SentSegment& segment, Instant now);

  Ring<SentSegment> segments_;
  // First transmissions are in order of time as they stand, and retransmissions in this queue,
  // so loss detection looks at each segment once and not once for each acknowledgment.
  Ring<Resent> resent_;
  Position rack_checked_;  ///< First transmissions before it need no further look.
  Position lost_from_;
  Position fack_;  ///< The end of the highest delivered segment.
  std::array<SeqRange, max_sack_blocks> known_blocks_{};
  std::int64_t bytes_out_ = 0;
  std::int64_t sacked_out_ = 0;
  std::int64_t lost_out_ = 0;
  std::uint32_t sacked_segments_ = 0;
  std::uint32_t next_order_ = 0;
};

/// Whether transmission `a` came before `b`.
inline bool sent_before(std::uint32_t a, std::uint32_t b) {
  return static_cast<std::int32_t>(a - b) < 0;
}

}  // namespace syngate::tcp
