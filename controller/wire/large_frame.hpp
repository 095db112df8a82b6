// Several segments as one frame, which the device or the kernel cuts up (TSO or GSO).
#pragma once

#include <span>

#include "syngate/stream.hpp"

namespace syngate::wire {

/// Every segment gets a copy of the headers, options included. Only the last keeps PSH and FIN.
struct LargeFrame {
  /// Ethernet with two tags, IPv6, and TCP with all its options.
  static constexpr std::size_t max_headers = 22 + 40 + 60;
  /// Linux cuts up a frame of 64 KiB or more in software.
  static constexpr std::int64_t max_payload = 0xffff - max_headers;

  /// Their lengths count the whole payload, and TCP's checksum is only the pseudo-header's sum.
  Bytes headers;
  std::span<const Bytes> payload;
  std::uint16_t tcp_offset = 0;
  std::uint16_t segment_size = 0;  ///< Of the payload.
  bool v4 = true;
};

}  // namespace syngate::wire
