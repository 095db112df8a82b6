#include "firewall/ruleset.hpp"

#include <algorithm>

namespace syngate::firewall {

const std::vector<Interval>& Set::elements() {
  if (fill) fill(*this);
  fill = nullptr;
  return intervals;
}

MatchKey load(Field field, std::size_t offset, std::size_t size) {
  MatchKey key;
  for (std::size_t i = 0; i < size; ++i) {
    const auto place = static_cast<std::uint8_t>(std::min<std::size_t>(offset + i, 0xff));
    key.push_back({.field = field, .offset = place, .starts_part = i == 0});
  }
  return key;
}

Match in_range(MatchKey key, Octets low, Octets high, bool inverted) {
  low.resize(key.size());
  high.resize(key.size());
  auto set = std::make_shared<Set>();
  set->intervals.push_back({std::move(low), std::move(high)});
  return {std::move(key), std::move(set), inverted};
}

Match masked_equals(Field field, std::size_t offset, std::span<const std::uint8_t> mask,
                    std::span<const std::uint8_t> value, bool inverted) {
  MatchKey key = load(field, offset, mask.size());
  Octets wanted(value.begin(), value.end());
  for (std::size_t i = 0; i < key.size(); ++i) {
    key[i].mask = mask[i];
    wanted[i] &= mask[i];
  }
  return in_range(std::move(key), wanted, wanted, inverted);
}

Match tcp_flags_are(std::uint8_t mask, std::uint8_t value, bool inverted) {
  return masked_equals(Field::tcp_header, tcp_flags_offset, bytes_of(mask), bytes_of(value),
                       inverted);
}

Match undecided(Field field) { return in_range(load(field, 0, 1), {0}, {0}); }

}  // namespace syngate::firewall
