// Byte strings for frames that tests build and read.
#pragma once

#include <cstddef>
#include <cstdint>
#include <initializer_list>
#include <span>
#include <stdexcept>
#include <string_view>
#include <vector>

namespace syngate::frames {

using Buffer = std::vector<std::uint8_t>;
using View = std::span<const std::uint8_t>;

inline Buffer join(std::initializer_list<Buffer> parts) {
  Buffer whole;
  for (const Buffer& part : parts) whole.insert(whole.end(), part.begin(), part.end());
  return whole;
}

inline Buffer text(std::string_view characters) { return {characters.begin(), characters.end()}; }

/// `value` in `size` bytes, big-endian.
inline Buffer number(std::uint64_t value, std::size_t size) {
  Buffer bytes(size);
  for (std::size_t i = size; i-- > 0; value >>= 8) bytes[i] = static_cast<std::uint8_t>(value);
  return bytes;
}

/// Throws if the bytes are not all there, as does read().
inline Buffer slice(View bytes, std::size_t offset, std::size_t size) {
  if (offset > bytes.size() || size > bytes.size() - offset) {
    throw std::runtime_error("the frame is cut short");
  }
  const View part = bytes.subspan(offset, size);
  return {part.begin(), part.end()};
}

template <typename Number>
Number read(View bytes, std::size_t offset) {
  std::uint64_t value = 0;
  for (const std::uint8_t byte : slice(bytes, offset, sizeof(Number))) value = value << 8 | byte;
  return static_cast<Number>(value);
}

}  // namespace syngate::frames
