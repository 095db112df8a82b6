#include "tcp/range_set.hpp"

#include <algorithm>

namespace syngate::tcp {

std::size_t RangeSet::first_reaching(std::int64_t place) const {
  return ranges_.partition_point([place](Range range) { return range.end < place; });
}

const Range* RangeSet::touching(Range range) const {
  const auto index = first_reaching(range.begin);
  return index < size() && ranges_[index].begin <= range.end ? &ranges_[index] : nullptr;
}

void RangeSet::add(Range range) {
  const auto index = first_reaching(range.begin);
  if (index == size() || ranges_[index].begin > range.end) return ranges_.insert(index, range);
  while (index + 1 < size() && ranges_[index + 1].begin <= range.end) {
    range.end = std::max(range.end, ranges_[index + 1].end);
    ranges_.erase(index + 1);
  }
  auto& member = ranges_[index];
  member = {std::min(member.begin, range.begin), std::max(member.end, range.end)};
}

void RangeSet::trim(std::int64_t place) {
  while (!empty() && ranges_.front().end <= place) ranges_.pop_front();
  if (!empty()) ranges_.front().begin = std::max(ranges_.front().begin, place);
}

std::int64_t RangeSet::absorb(std::int64_t place) {
  for (; !empty() && ranges_.front().begin <= place; ranges_.pop_front()) {
    place = std::max(place, ranges_.front().end);
  }
  return place;
}

}  // namespace syngate::tcp
