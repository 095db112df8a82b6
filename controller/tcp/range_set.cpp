#include "tcp/range_set.hpp"

#include <algorithm>

namespace syngate::tcp {

template <typename At>
std::size_t RangeSet<At>::first_reaching(At place) const {
  return ranges_.partition_point([place](Range<At> range) { return range.end < place; });
}

template <typename At>
const Range<At>* RangeSet<At>::touching(Range<At> range) const {
  const auto index = first_reaching(range.begin);
  return index < size() && ranges_[index].begin <= range.end ? &ranges_[index] : nullptr;
}

template <typename At>
void RangeSet<At>::add(Range<At> range) {
  const auto index = first_reaching(range.begin);
  if (index == size() || ranges_[index].begin > range.end) return ranges_.insert(index, range);
  while (index + 1 < size() && ranges_[index + 1].begin <= range.end) {
    range.end = std::max(range.end, ranges_[index + 1].end);
    ranges_.erase(index + 1);
  }
  auto& member = ranges_[index];
  member = {std::min(member.begin, range.begin), std::max(member.end, range.end)};
}

template <typename At>
void RangeSet<At>::trim(At place) {
  while (!empty() && ranges_.front().end <= place) ranges_.pop_front();
  if (!empty()) ranges_.front().begin = std::max(ranges_.front().begin, place);
}

template <typename At>
At RangeSet<At>::absorb(At place) {
  for (; !empty() && ranges_.front().begin <= place; ranges_.pop_front()) {
    place = std::max(place, ranges_.front().end);
  }
  return place;
}

template class RangeSet<Position>;
template class RangeSet<Offset>;

}  // namespace syngate::tcp
