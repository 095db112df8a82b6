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

/// Fills `segment` or `error`, as the result says. Both must be freshly made.
Parsed parse_frame(Bytes frame, Segment& segment, IcmpError& error);

}  // namespace syngate::wire
