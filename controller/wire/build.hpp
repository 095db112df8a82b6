// Builds an outgoing frame in place.
#pragma once

#include "wire/segment.hpp"

namespace syngate::wire {

/// Writes the headers, lets the caller fill payload(), and then finish() adds the checksum.
class FrameBuilder {
 public:
  /// `room` must hold the whole frame.
  FrameBuilder(MutableBytes room, const LinkHeader& link, const Flow& flow, const Header& header,
               Bytes options, std::size_t payload_size);

  [[nodiscard]] MutableBytes payload() const { return tcp_.last(payload_size_); }
  /// Returns the frame's length.
  std::size_t finish();

 private:
  const Flow& flow_;
  MutableBytes tcp_;
  std::size_t payload_size_;
  std::size_t frame_size_;
};

}  // namespace syngate::wire
