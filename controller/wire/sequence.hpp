// Sequence numbers as they travel. Protocol code counts in 64 bits from the start of a
// connection, so wraparound is dealt with here and nowhere else.
#pragma once

#include <cstdint>

namespace syngate::wire {

/// A TCP sequence number.
struct Seq {
  std::uint32_t value = 0;

  friend bool operator==(Seq, Seq) = default;
  friend Seq operator+(Seq seq, std::int64_t count) {
    return {seq.value + static_cast<std::uint32_t>(count)};
  }
  /// The shorter way round from `b` to `a`.
  friend std::int32_t operator-(Seq a, Seq b) {
    return static_cast<std::int32_t>(a.value - b.value);
  }
};

/// The count from `origin` to `seq` that lies closest to `near`.
inline std::int64_t unwrap(Seq seq, Seq origin, std::int64_t near) {
  return near + (seq - (origin + near));
}

/// An MPTCP data sequence number, of which 4 or 8 bytes travel.
struct Dsn {
  std::uint64_t value = 0;
  bool wide = true;

  friend Dsn operator+(Dsn dsn, std::int64_t count) {
    return {dsn.value + static_cast<std::uint64_t>(count), dsn.wide};
  }
};

/// As above. The result is clamped, so that sums of it and lengths cannot overflow.
inline std::int64_t unwrap(Dsn dsn, Dsn origin, std::int64_t near) {
  constexpr std::int64_t far = std::int64_t{1} << 40;
  const std::uint64_t ahead = dsn.value - (origin + near).value;
  if (!dsn.wide || !origin.wide) return near + static_cast<std::int32_t>(ahead);
  const auto distance = static_cast<std::int64_t>(ahead);
  return near + (distance > far ? far : distance < -far ? -far : distance);
}

}  // namespace syngate::wire
