#include "firewall/packet.hpp"

#include <netinet/in.h>

#include <linux/if_ether.h>
#include <linux/netfilter.h>
#include <linux/rtnetlink.h>

#include <algorithm>
#include <array>
#include <utility>

#include "wire/prefix.hpp"

namespace syngate::firewall {
namespace {

/// A byte's value, or one of these two.
using Reading = int;
constexpr Reading per_flow = -1;
constexpr Reading per_segment = -2;

constexpr std::size_t longest_key = 64;

template <class Number>
Reading byte_of(Number number, std::size_t offset) {
  return offset < sizeof number ? bytes_of(number)[offset] : 0;
}

Reading read_ip(const Packet& packet, std::size_t offset) {
  const std::size_t size = packet.ipv6 ? 16 : 4;
  const std::size_t source = packet.ipv6 ? 8 : 12;
  const std::size_t local = packet.outgoing ? source : source + size;
  if (packet.address && offset >= local && offset < local + size) {
    return octets_of(*packet.address)[offset - local];
  }
  if (offset == (packet.ipv6 ? 6 : 9)) return IPPROTO_TCP;
  // The length, IPv4's identification and checksum, and whatever follows the header.
  const bool varies = offset == 4 || offset == 5 || offset >= source + 2 * size ||
                      (!packet.ipv6 && (offset / 2 == 1 || offset / 2 == 5));
  return varies ? per_segment : per_flow;
}

Reading read_tcp(const Packet& packet, std::size_t offset) {
  if (offset == tcp_flags_offset) return packet.tcp_flags;
  if (offset >= 4) return per_segment;
  return (offset < 2) == packet.outgoing ? byte_of(htons(packet.port), offset % 2) : per_flow;
}

Reading read_device(const Packet& packet, bool output, bool name, std::size_t offset) {
  if (output != packet.outgoing) return 0;
  if (packet.device == nullptr) return per_flow;
  if (!name) return byte_of(packet.device->index, offset);
  const std::string& text = packet.device->name;
  return offset < text.size() ? static_cast<std::uint8_t>(text[offset]) : 0;
}

Reading read(const Packet& packet, Field field, std::size_t offset) {
  switch (field) {
    case Field::per_flow: return per_flow;
    case Field::per_segment: return per_segment;
    case Field::ip_header: return read_ip(packet, offset);
    case Field::tcp_header: return read_tcp(packet, offset);
    case Field::family: return packet.ipv6 ? NFPROTO_IPV6 : NFPROTO_IPV4;
    case Field::ether_type: return byte_of(htons(packet.ipv6 ? ETH_P_IPV6 : ETH_P_IP), offset);
    case Field::protocol: return IPPROTO_TCP;
    case Field::input_name: return read_device(packet, false, true, offset);
    case Field::output_name: return read_device(packet, true, true, offset);
    case Field::input_index: return read_device(packet, false, false, offset);
    case Field::output_index: return read_device(packet, true, false, offset);
    case Field::source_type:
    case Field::destination_type:
      return (field == Field::source_type) == packet.outgoing
                 ? byte_of(std::uint32_t{RTN_LOCAL}, offset)
                 : per_flow;
    case Field::ct_state: return packet.ct_state != 0 ? byte_of(packet.ct_state, offset) : per_flow;
  }
  return per_segment;
}

/// The least and the greatest value that each byte of a key can have in one packet.
struct Bounds {
  std::array<std::uint8_t, longest_key> least{};
  std::array<std::uint8_t, longest_key> most{};
  bool any_known = false;
  bool varies = false;

  friend bool operator==(const Bounds&, const Bounds&) = default;
};

Bounds bounds_of(const MatchKey& key, const Packet& packet) {
  Bounds bounds;
  for (std::size_t i = 0; i < key.size(); ++i) {
    const KeyByte& byte = key[i];
    const Reading reading = byte.mask == 0 ? 0 : read(packet, byte.field, byte.offset);
    if (reading >= 0) {
      bounds.least[i] = bounds.most[i] =
          static_cast<std::uint8_t>((reading & byte.mask) ^ byte.flip);
      bounds.any_known |= byte.mask != 0;
    } else {
      bounds.least[i] = byte.flip & static_cast<std::uint8_t>(~byte.mask);
      bounds.most[i] = byte.flip | byte.mask;
      bounds.varies |= reading == per_segment;
    }
  }
  return bounds;
}

enum class Truth : std::uint8_t { no, maybe, yes };

Truth part_within(const Bounds& key, const Interval& interval, std::size_t from, std::size_t size) {
  const auto order = [&](const auto& a, const auto& b) {
    return std::memcmp(&a[from], &b[from], size);
  };
  if (order(key.most, interval.low) < 0 || order(key.least, interval.high) > 0) return Truth::no;
  if (order(key.least, interval.low) >= 0 && order(key.most, interval.high) <= 0) return Truth::yes;
  // nftables joins adjacent fields into one comparison, where a known one can follow an unknown.
  for (std::size_t i = from; i < from + size && interval.low[i] == interval.high[i]; ++i) {
    if (key.most[i] < interval.low[i] || key.least[i] > interval.low[i]) return Truth::no;
  }
  return Truth::maybe;
}

Truth contains(Set& set, const MatchKey& key, const Bounds& bounds) {
  if (set.fill && !bounds.any_known) return Truth::maybe;
  const std::vector<Interval>& intervals = set.elements();
  if (set.unknown) return Truth::maybe;
  Truth found = Truth::no;
  for (const Interval& interval : intervals) {
    Truth within = Truth::yes;
    for (std::size_t from = 0, to = 1; from < key.size() && within != Truth::no; from = to++) {
      while (to < key.size() && !key[to].starts_part) ++to;
      within = std::min(within, part_within(bounds, interval, from, to - from));
    }
    found = std::max(found, within);
    if (found == Truth::yes) break;
  }
  return found;
}

bool allows(Truth truth, bool result) {
  return truth == Truth::maybe || (truth == Truth::yes) == result;
}

}  // namespace

Outcomes Outcomes::both(Outcomes other) const {
  Outcomes result = none();
  for (unsigned mine = 0; mine < 4; ++mine) {
    for (unsigned theirs = 0; theirs < 4; ++theirs) {
      if ((bits_ >> mine & other.bits_ >> theirs & 1) != 0) result.bits_ |= 1U << (mine & theirs);
    }
  }
  return result;
}

Outcomes evaluate(const Match& match, const Packet& first, const Packet& second) {
  if (match.key.size() > longest_key) return evaluate(undecided(Field::per_segment), first, second);
  const Bounds a = bounds_of(match.key, first);
  const Bounds b = bounds_of(match.key, second);
  const Truth of_first = contains(*match.set, match.key, a);
  const Truth of_second = a == b ? of_first : contains(*match.set, match.key, b);
  const bool alike = a == b && (!a.varies || first.tcp_flags == second.tcp_flags);
  Outcomes outcomes = Outcomes::none();
  for (const bool x : {false, true}) {
    for (const bool y : {false, true}) {
      if (allows(of_first, x) && allows(of_second, y) && (x == y || !alike)) {
        outcomes.add(x != match.inverted, y != match.inverted);
      }
    }
  }
  return outcomes;
}

}  // namespace syngate::firewall
