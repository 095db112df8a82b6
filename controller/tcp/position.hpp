// The two ways to count bytes. They are distinct types, so that one cannot pass for the other.
//
//   Position   0    1    2    3  ...      one TCP connection's or subflow's sequence space
//             SYN  'a'  'b'  'c'  FIN
//   Offset          0    1    2  ...      the application's stream
//
// Both count in 64 bits, and so never wrap. The difference of two is a plain number of bytes.
#pragma once

#include <compare>
#include <cstdint>
#include <limits>

#include "wire/sequence.hpp"

namespace syngate::tcp {

template <typename Space>
class Index {
 public:
  constexpr Index() = default;
  constexpr explicit Index(std::int64_t value) : value_(value) {}

  static constexpr Index max() { return Index{std::numeric_limits<std::int64_t>::max()}; }
  [[nodiscard]] constexpr std::int64_t value() const { return value_; }

  constexpr Index& operator+=(std::int64_t bytes) {
    value_ += bytes;
    return *this;
  }
  friend constexpr Index operator+(Index index, std::int64_t bytes) { return index += bytes; }
  friend constexpr Index operator-(Index index, std::int64_t bytes) { return index += -bytes; }
  friend constexpr std::int64_t operator-(Index a, Index b) { return a.value_ - b.value_; }
  friend constexpr auto operator<=>(Index, Index) = default;

 private:
  std::int64_t value_ = 0;
};

using Position = Index<struct SequenceSpace>;
using Offset = Index<struct StreamSpace>;

inline constexpr Position syn_position{0};
/// Of the first byte of data. It is also the acknowledgment number of a SYN without data.
inline constexpr Position first_position{1};
inline constexpr Offset stream_start{0};

/// These two hold for plain TCP, and for an MPTCP subflow that has carried all data in order.
constexpr Offset to_offset(Position position) { return stream_start + (position - first_position); }
constexpr Position to_position(Offset offset) { return first_position + (offset - stream_start); }

/// The number on the wire, in a sequence space whose initial sequence number is `isn`.
inline wire::Seq to_seq(Position position, wire::Seq isn) { return isn + position.value(); }
/// The position of `seq` that lies closest to `near`.
inline Position to_position(wire::Seq seq, wire::Seq isn, Position near) {
  return Position{wire::unwrap(seq, isn, near.value())};
}

/// As above, for MPTCP. `origin` is the data sequence number of the stream's first byte.
inline wire::Dsn to_dsn(Offset offset, wire::Dsn origin) { return origin + offset.value(); }
inline Offset to_offset(wire::Dsn dsn, wire::Dsn origin, Offset near) {
  return Offset{wire::unwrap(dsn, origin, near.value())};
}

/// From `begin` up to, but not including, `end`.
template <typename At>
struct Range {
  At begin;
  At end;

  [[nodiscard]] std::int64_t size() const { return end - begin; }
  [[nodiscard]] bool covers(Range other) const { return begin <= other.begin && other.end <= end; }
  friend bool operator==(Range, Range) = default;
};

using SeqRange = Range<Position>;
using StreamRange = Range<Offset>;

}  // namespace syngate::tcp
