// The devices by which one worker sends: the served interfaces by their numbers, and behind them
// any others that the routes have led to.
#pragma once

#include <algorithm>
#include <limits>
#include <vector>

#include "sys/link.hpp"
#include "wire/link_header.hpp"

namespace syngate::runtime {

struct Egress {
  int index = 0;  ///< 0: it is gone.
  std::uint16_t mtu = 1500;
  bool ethernet = true;
  bool up = false;
  /// veth has no queue, and would drop segments that the kernel cuts up faster than its peer reads.
  bool large_frames = false;
};

class EgressTable {
 public:
  void follow(const sys::Links& links, const std::vector<int>& interfaces) {
    entries_.resize(std::max(entries_.size(), interfaces.size()));
    for (std::size_t id = 0; id < entries_.size(); ++id) {
      const auto link = links.find(id < interfaces.size() ? interfaces[id] : entries_[id].index);
      entries_[id] = link != links.end() ? describe(link->second) : Egress{.mtu = entries_[id].mtu};
    }
    interfaces_ = interfaces.size();
  }

  /// Adds the device if it is new. None if the numbers are used up.
  std::optional<wire::DeviceId> id_of(const sys::Link& link) {
    auto found = std::ranges::find(entries_, link.index, &Egress::index);
    if (found == entries_.end()) {
      const auto others = entries_.begin() + static_cast<std::ptrdiff_t>(interfaces_);
      found = std::ranges::find(others, entries_.end(), 0, &Egress::index);
      if (found == entries_.end()) {
        if (entries_.size() > std::numeric_limits<wire::DeviceId>::max()) return std::nullopt;
        found = entries_.emplace(found);
      }
      *found = describe(link);
    }
    return static_cast<wire::DeviceId>(found - entries_.begin());
  }

  const Egress& operator[](wire::DeviceId id) const { return entries_[id]; }

 private:
  static Egress describe(const sys::Link& link) {
    // What 16 chunks of AF_XDP hold, which is just less than the longest IP packet.
    constexpr unsigned largest_mtu = 65'514;
    return {link.index, static_cast<std::uint16_t>(std::min(link.mtu, largest_mtu)), link.ethernet,
            link.carries_frames(), link.ethernet && !link.veth_without_tso};
  }

  std::vector<Egress> entries_;
  std::size_t interfaces_ = 0;
};

}  // namespace syngate::runtime
