// Collects the options of one outgoing segment.
#pragma once

#include <algorithm>
#include <array>
#include <concepts>
#include <cstdint>
#include <cstdlib>

#include "syngate/stream.hpp"
#include "wire/bytes.hpp"

namespace syngate::wire {

inline constexpr unsigned max_option_bytes = 40;

/// Options are packed without padding between them, since a SYN has no byte to spare.
class OptionWriter {
 public:
  /// Makes fits() answer for a segment that has room for only `bytes` of options.
  void limit_to(unsigned bytes) { limit_ = std::min(bytes & ~3U, max_option_bytes); }
  [[nodiscard]] unsigned room() const { return limit_ > size_ ? limit_ - size_ : 0; }
  [[nodiscard]] bool fits(unsigned bytes) const { return bytes <= room(); }

  /// Starts an option of `length` bytes, of which the caller puts all but the first two.
  OptionWriter& begin(std::uint8_t kind, unsigned length) {
    if (size_ + length > max_option_bytes) std::abort();  // Callers budget before they write.
    return put(kind).put(static_cast<std::uint8_t>(length));
  }
  template <std::unsigned_integral T>
  OptionWriter& put(T value) {
    store(&bytes_[size_], value);
    size_ += sizeof value;
    return *this;
  }
  OptionWriter& put(Bytes bytes) {
    std::ranges::copy(bytes, bytes_.begin() + size_);
    size_ += static_cast<unsigned>(bytes.size());
    return *this;
  }

  /// The options, filled up to whole words with end-of-list bytes.
  [[nodiscard]] Bytes padded() const { return {bytes_.data(), (size_ + 3) & ~3U}; }

 private:
  std::array<std::uint8_t, max_option_bytes> bytes_{};
  unsigned size_ = 0;
  unsigned limit_ = max_option_bytes;
};

}  // namespace syngate::wire
