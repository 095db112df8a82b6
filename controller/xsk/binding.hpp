// How to bind an AF_XDP socket to an interface: the size of a chunk, and the modes to try.
#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

#include "sys/link.hpp"

namespace syngate::xsk {

/// What a frame may have beyond its MTU: an Ethernet header with two tags.
inline constexpr std::size_t link_overhead = 14 + 4 * wire::LinkHeader::max_tags;

inline constexpr std::uint16_t use_several_chunks = 1 << 4;  // XDP_USE_SG, from Linux 6.6.

/// Some Intel NICs take their buffer size in whole KiB, which leaves 3 of a 4 KiB chunk. The frame
/// check sequence and a timestamp may lie there too.
inline constexpr std::size_t largest_zero_copy_mtu = 3072 - link_overhead - 4 - 16;

inline constexpr std::size_t most_chunks_a_frame = 16;

std::size_t mtu_in_one_chunk(std::size_t chunk_size);

struct Binding {
  std::uint32_t chunk_size = 0;
  std::uint32_t rx_chunks = 0;
  /// The kernel binds a socket to a later queue too, and then silently sends nothing for it.
  unsigned tx_queues = 0;
  std::vector<std::uint16_t> modes;  ///< Flags for bind(), the best first.

  friend bool operator==(const Binding&, const Binding&) = default;
};

/// Zero-copy needs the XDP program attached natively, and a driver that does it right.
Binding plan_binding(const sys::Link& link, bool zero_copy_wanted);

}  // namespace syngate::xsk
