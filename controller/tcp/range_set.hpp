// Places in a byte stream, and sets of them.
#pragma once

#include <cstddef>
#include <cstdint>

#include "tcp/ring.hpp"

namespace syngate::tcp {

/// A place in one TCP connection's sequence space. The SYN is 0 and the first byte 1.
using Position = std::int64_t;
/// A place in an application's stream. The first byte is 0.
using Offset = std::int64_t;

struct Range {
  std::int64_t begin = 0;
  std::int64_t end = 0;

  [[nodiscard]] std::int64_t size() const { return end - begin; }
  [[nodiscard]] bool covers(Range other) const { return begin <= other.begin && other.end <= end; }
  friend bool operator==(Range, Range) = default;
};

/// Sorted ranges that neither overlap nor touch.
class RangeSet {
 public:
  [[nodiscard]] bool empty() const { return ranges_.empty(); }
  [[nodiscard]] std::size_t size() const { return ranges_.size(); }
  Range operator[](std::size_t index) const { return ranges_[index]; }

  /// The first member that overlaps or touches `range`, or null.
  [[nodiscard]] const Range* touching(Range range) const;
  void add(Range range);
  /// Removes everything before `place`.
  void trim(std::int64_t place);
  /// Removes what continues from `place` without a gap, and returns where that ends.
  std::int64_t absorb(std::int64_t place);
  void clear() { ranges_.clear(); }

 private:
  [[nodiscard]] std::size_t first_reaching(std::int64_t place) const;

  Ring<Range> ranges_;
};

}  // namespace syngate::tcp
