// The Internet checksum (RFC 1071).
#pragma once

#include <cstdint>

#include "syngate/stream.hpp"

namespace syngate::wire {

class Checksum {
 public:
  /// Pieces may have any length: a piece after an odd one continues in mid-word.
  Checksum& add(Bytes bytes);
  /// Reads the bytes once for both.
  Checksum& add_and_copy(Bytes bytes, std::uint8_t* to);
  /// Adds a number as its big-endian 16-bit words would add. It takes no place among the pieces.
  Checksum& add_number(std::uint64_t value);
  /// The value to store. It is 0 for data that includes its own correct checksum.
  [[nodiscard]] std::uint16_t finish() const;

 private:
  Checksum& add_piece(std::uint16_t sum, std::size_t size);

  std::uint64_t sum_ = 0;
  bool odd_ = false;
};

/// The sum of the pseudo-header for `length` bytes of `protocol`.
Checksum pseudo_header(const Address& a, const Address& b, std::uint8_t protocol,
                       std::size_t length);

}  // namespace syngate::wire
