// Tells whether data without a mapping may be old data sent again.
//
// A peer that misses a DATA_ACK waits until its subflow is idle, and then sends the same data
// again as new bytes of the subflow (RFC 8684 3.3.6). If the path has begun to strip options by
// then, a fallback would hand them to the application twice. So this remembers how the data began
// at each place that a DATA_ACK may have named, until the peer shows that it has the latest one.
#pragma once

#include <algorithm>
#include <array>
#include <bitset>
#include <optional>

#include "syngate/stream.hpp"
#include "tcp/context.hpp"
#include "tcp/position.hpp"

namespace syngate::mptcp {

class ResendGuard {
 public:
  /// `bytes` were next in the stream.
  void on_received(Bytes bytes, Instant now) {
    bytes = bytes.first(std::min(bytes.size(), longest));
    lengths_.set(bytes.size());
    for (const auto slot : slots_of(bytes)) beginnings_.set(slot);
    received_at_ = now;
    reply_.reset();
  }
  /// Our data at `place` leaves with the present DATA_ACK beside its mapping.
  void on_sent(tcp::Offset place) { reply_ = reply_.value_or(place); }
  void on_data_ack(tcp::Offset place) {
    if (reply_ && place > *reply_) *this = {};
  }

  /// The peer may lack a DATA_ACK, and has been quiet for almost the least retransmission timeout.
  [[nodiscard]] bool peer_may_resend(Instant now) const {
    return lengths_.any() && now - received_at_ >= std::chrono::milliseconds(150);
  }
  /// May give a false positive, but never a false negative.
  [[nodiscard]] bool has_seen(Bytes bytes) const {
    const auto is_set = [this](std::size_t slot) { return beginnings_[slot]; };
    for (std::size_t length = 1; length <= std::min(bytes.size(), longest); ++length) {
      if (lengths_[length] && std::ranges::all_of(slots_of(bytes.first(length)), is_set)) {
        return true;
      }
    }
    return false;
  }

 private:
  static constexpr std::size_t longest = 8;
  static constexpr std::size_t slots = 512;

  static std::array<std::size_t, 2> slots_of(Bytes bytes) {
    std::uint64_t hash = 1;
    for (const auto byte : bytes) hash = (hash ^ byte) * 0x9e3779b97f4a7c15;
    return {(hash >> 55) % slots, (hash >> 46) % slots};
  }

  std::bitset<slots> beginnings_;  ///< A Bloom filter.
  std::bitset<longest + 1> lengths_;
  Instant received_at_;
  std::optional<tcp::Offset> reply_;
};

}  // namespace syngate::mptcp
