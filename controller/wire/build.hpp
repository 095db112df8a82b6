// Builds an outgoing frame in place.
#pragma once

#include "wire/checksum.hpp"
#include "wire/large_frame.hpp"
#include "wire/segment.hpp"

namespace syngate::wire {

/// Writes the headers, takes the payload in pieces, and then finish() adds the checksum.
class FrameBuilder {
 public:
  /// `room` must hold the whole frame.
  FrameBuilder(MutableBytes room, const LinkHeader& link, const Flow& flow, const Header& header,
               Bytes options, std::size_t payload_size);

  /// The pieces must come to `payload_size`.
  FrameBuilder& append(Bytes piece);
  /// Returns the frame's length.
  std::size_t finish();

 private:
  Checksum sum_;
  std::uint8_t* sum_field_;
  MutableBytes unfilled_;
  std::size_t frame_size_;
};

/// Writes only the headers into `room`. The result refers to that and to `payload`.
LargeFrame build_large(MutableBytes room, const LinkHeader& link, const Flow& flow,
                       const Header& header, Bytes options, std::span<const Bytes> payload,
                       std::uint16_t segment_size);

}  // namespace syngate::wire
