// The device by which a flow's frames leave, and the Ethernet header that they carry.
#pragma once

#include <array>
#include <cstdint>

namespace syngate::wire {

using Mac = std::array<std::uint8_t, 6>;

/// The surroundings give these numbers. The first interface has 0.
using DeviceId = std::uint16_t;

struct LinkHeader {
  static constexpr unsigned max_tags = 2;

  Mac destination{};
  Mac source{};
  std::array<std::uint8_t, 4 * max_tags> tags{};  ///< 802.1Q or 802.1ad tags, as on the wire.
  std::uint8_t tag_count = 0;
  DeviceId device = 0;

  [[nodiscard]] LinkHeader reversed() const {
    return {source, destination, tags, tag_count, device};
  }
  [[nodiscard]] unsigned size() const { return 14 + 4U * tag_count; }
};

}  // namespace syngate::wire
