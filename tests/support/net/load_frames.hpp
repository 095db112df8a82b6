// The frames of a load: one template, into which each frame's own fields are stamped.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <span>

#include "net/load.hpp"

namespace syngate::net {

class LoadFrames {
 public:
  using Mac = std::array<std::uint8_t, 6>;

  LoadFrames(const Mac& from, const Mac& to, const LoadOptions& options);

  [[nodiscard]] const Frame& blank() const { return blank_; }
  /// Turns a copy of blank(), or an earlier frame, into frame number `index`.
  void stamp(std::span<std::uint8_t> frame, std::uint64_t index) const;

 private:
  LoadOptions options_;
  Frame blank_;
  std::size_t tcp_;       ///< Where the TCP header starts.
  std::uint32_t ip_sum_;  ///< Both sums leave out the stamped fields.
  std::uint32_t tcp_sum_;
};

}  // namespace syngate::net
