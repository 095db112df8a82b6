// What the kernel does not say about a driver. docs/platforms.md tells which rows have been run,
// and which are read from the driver's source.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <string_view>

namespace syngate::dataplane {

enum Quirk : std::uint16_t {
  no_native_xdp = 1 << 0,
  /// Native XDP sees frames from a sender on the same machine, whose checksums may be unfinished.
  unfinished_checksums = 1 << 1,
  /// The same, but only until a native program is attached, which turns those offloads off.
  unfinished_outside_native = 1 << 2,
  /// Native XDP works on a copy of each frame, and keeps the sender from merging segments.
  copies_for_xdp = 1 << 3,
  /// Without multi-buffer XDP it takes a larger MTU all the same, and then drops long frames.
  drops_long_frames = 1 << 4,
  /// Above the MTU of one buffer, a frame's first buffer is empty.
  splits_headers = 1 << 5,
  /// Its AF_XDP sockets would miss frames, or its buffers have no room for an admission.
  no_af_xdp = 1 << 6,
  refuses_lro = 1 << 7,
  /// XDP takes half of its queues.
  needs_spare_queues = 1 << 8,
  /// Its zero-copy mode is known to deliver every frame and to send the gate's replies.
  zero_copy = 1 << 9,
};

struct Driver {
  std::string_view name;
  unsigned quirks = 0;
  unsigned one_buffer_mtu = 3000;  ///< The largest MTU whose frames fit one XDP buffer.

  [[nodiscard]] constexpr bool has(Quirk quirk) const { return (quirks & quirk) != 0; }
};

inline constexpr std::array drivers{
    Driver{"e1000", no_native_xdp},
    Driver{"e1000e", no_native_xdp},
    // Its zero-copy mode never flushes XDP_TX, and each bind restarts the adapter.
    Driver{"ena", needs_spare_queues, 3498},
    // In the GQI queue format it has two bytes of headroom.
    Driver{"gve", needs_spare_queues | no_af_xdp, 2032},
    // It gives the program to its VF, whose frames a socket of the synthetic device discards.
    Driver{"hv_netvsc", no_af_xdp | refuses_lro | unfinished_outside_native, 3498},
    Driver{"i40e", zero_copy},
    Driver{"ice", zero_copy},
    Driver{"igb", zero_copy},
    Driver{"igc", zero_copy},
    Driver{"ixgbe", zero_copy | refuses_lro},
    Driver{"mlx5_core", zero_copy | refuses_lro | splits_headers, 3498},
    Driver{"tun", copies_for_xdp | unfinished_checksums},
    Driver{"veth", copies_for_xdp | unfinished_checksums},
    Driver{"vif", unfinished_checksums},
    // 3486 leaves room for two tags. Its zero-copy mode has no headroom for XDP_TX.
    Driver{"virtio_net", drops_long_frames | unfinished_outside_native, 3486},
    Driver{"vmxnet3", unfinished_checksums},
};

/// A driver that is not listed has no quirk, and so no zero-copy either.
constexpr Driver driver_named(std::string_view name) {
  const auto found = std::ranges::find(drivers, name, &Driver::name);
  return found != drivers.end() ? *found : Driver{};
}

}  // namespace syngate::dataplane
