// The Ethernet header that a flow's outgoing frames carry.
#pragma once

#include <array>
#include <cstdint>

namespace syngate::wire {

using Mac = std::array<std::uint8_t, 6>;

struct LinkHeader {
  static constexpr unsigned max_tags = 2;

  Mac destination{};
  Mac source{};
  std::array<std::uint8_t, 4 * max_tags> tags{};  ///< 802.1Q or 802.1ad tags, as on the wire.
  std::uint8_t tag_count = 0;

  [[nodiscard]] LinkHeader reversed() const { return {source, destination, tags, tag_count}; }
  [[nodiscard]] unsigned size() const { return 14 + 4U * tag_count; }
};

}  // namespace syngate::wire
