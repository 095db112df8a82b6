// Validates a received frame, checksums included.
#pragma once

#include <cstdint>

#include "wire/segment.hpp"

namespace syngate::wire {

enum class Parsed : std::uint8_t {
  segment,
  icmp_error,
  truncated,
  bad_header,
  bad_checksum,
  fragment,
  other_protocol,
};

/// `trusted` is for a segment that the kernel has merged or verified, or that was sent on this
/// host.
enum class TcpChecksum : bool { verify, trusted };

/// Fills `segment` or `error`, as the result says. Both must be freshly made.
Parsed parse_frame(Bytes frame, Segment& segment, IcmpError& error,
                   TcpChecksum checksum = TcpChecksum::verify);

}  // namespace syngate::wire
