// The keys that the gate is given.
#pragma once

#include <array>
#include <cstdint>
#include <functional>
#include <vector>

namespace syngate::dataplane {

/// A SipHash key, in the order of its bytes in memory.
using SipKey = std::array<std::uint8_t, 16>;

struct GateKeys {
  /// One to SG_FASTOPEN_KEYS. The first makes new cookies, and all are accepted.
  std::vector<SipKey> fastopen;
  /// The key of SYN cookies and MPTCP keys for an epoch: Unix time divided by SG_EPOCH_SECONDS.
  /// When its answer for an epoch changes, as with a replaced secret, the gate goes on accepting
  /// the earlier key's cookies until that epoch expires.
  std::function<SipKey(std::int64_t epoch)> handshake;
};

}  // namespace syngate::dataplane
