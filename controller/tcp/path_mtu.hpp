// The largest packet that a path is believed to carry (RFC 1191, RFC 8201).
#pragma once

#include <algorithm>
#include <cstdint>

#include "tcp/context.hpp"

namespace syngate::tcp {

class PathMtu {
 public:
  /// `first_hop` is what the interface and the route allow. What was learnt ages out.
  [[nodiscard]] std::uint16_t value(std::uint16_t first_hop, Instant now) const {
    return now < expires_ ? std::min(first_hop, learnt_) : first_hop;
  }

  /// Takes the MTU that ICMP reported, but not less than the address family's minimum.
  void lower(std::uint32_t reported, bool v4, Instant now) {
    learnt_ = static_cast<std::uint16_t>(std::clamp<std::uint32_t>(reported, minimum(v4), 0xffff));
    expires_ = now + 10min;
  }

  /// Guesses that a packet of `size` was lost for its size, with no ICMP to say so (RFC 2923).
  /// An outage looks the same, so a first guess is soon forgotten. False if no size is smaller.
  bool step_down(std::int64_t size, bool v4, Instant now) {
    if (size <= minimum(v4)) return false;
    learnt_ = size > 1280 ? 1280 : size > 1024 ? 1024 : minimum(v4);
    expires_ = now + 30s * (1 << guesses_);
    guesses_ += guesses_ < 5;
    return true;
  }

  static std::uint16_t minimum(bool v4) { return v4 ? 576 : 1280; }

 private:
  Instant expires_ = Instant::min();
  std::uint16_t learnt_ = 0;
  std::uint8_t guesses_ = 0;
};

}  // namespace syngate::tcp
