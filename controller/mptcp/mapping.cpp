#include "mptcp/mapping.hpp"

#include <algorithm>

namespace syngate::mptcp {
namespace {

bool overlap(const Mapping& a, const Mapping& b) {
  return a.range.begin < b.range.end && b.range.begin < a.range.end;
}

bool continuous(const Mapping& a, const Mapping& b) { return a.offset_of(b.range.begin) == b.data; }

}  // namespace

MappingQueue::Result MappingQueue::add(const Mapping& mapping, bool full) {
  const auto first = mappings_.partition_point(
      [&](const Mapping& other) { return other.range.end < mapping.range.begin; });
  auto last = first;
  for (; last < mappings_.size() && mappings_[last].range.begin <= mapping.range.end; ++last) {
    auto& other = mappings_[last];
    if (!overlap(other, mapping)) continue;
    if (!continuous(other, mapping)) return Result::contradiction;
    if (!mapping.checked) continue;
    // A sender may add its DATA_FIN to a copy. The first copy's checksum still holds.
    return other.range == mapping.range ? Result::added : Result::contradiction;
  }

  // Without checksums, neighbours that continue one another become one.
  const auto size_before = mappings_.size();
  Mapping merged = mapping;
  auto place = first;
  for (; place < last && !mapping.checked;) {
    const auto& other = mappings_[place];
    if (!continuous(other, mapping)) {
      ++place;
      continue;
    }
    merged.range = {std::min(merged.range.begin, other.range.begin),
                    std::max(merged.range.end, other.range.end)};
    merged.data = mapping.offset_of(merged.range.begin);
    mappings_.erase(place);
    --last;
  }
  place = first;
  while (place < last && mappings_[place].range.begin < merged.range.begin) ++place;
  if (full && mappings_.size() == size_before) return Result::full;
  mappings_.insert(place, merged);
  return Result::added;
}

const Mapping* MappingQueue::at(Position place) {
  while (!mappings_.empty() && mappings_.front().range.end <= place) mappings_.pop_front();
  return !mappings_.empty() && mappings_.front().range.begin <= place ? &mappings_.front()
                                                                      : nullptr;
}

}  // namespace syngate::mptcp
