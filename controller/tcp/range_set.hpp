// Sets of byte ranges, as a receiver keeps of what has arrived out of order.
#pragma once

#include <cstddef>

#include "tcp/position.hpp"
#include "tcp/ring.hpp"

namespace syngate::tcp {

/// Sorted ranges that neither overlap nor touch.
template <typename At>
class RangeSet {
 public:
  [[nodiscard]] bool empty() const { return ranges_.empty(); }
  [[nodiscard]] std::size_t size() const { return ranges_.size(); }
  Range<At> operator[](std::size_t index) const { return ranges_[index]; }

  /// The first member that overlaps or touches `range`, or null.
  [[nodiscard]] const Range<At>* touching(Range<At> range) const;
  void add(Range<At> range);
  /// Removes everything before `place`.
  void trim(At place);
  /// Removes what continues from `place` without a gap, and returns where that ends.
  At absorb(At place);
  void clear() { ranges_.clear(); }

 private:
  [[nodiscard]] std::size_t first_reaching(At place) const;

  Ring<Range<At>> ranges_;
};

}  // namespace syngate::tcp
