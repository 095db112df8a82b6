// Keeps peers from tying the engine up with long user timeouts (RFC 5482 section 6).
#pragma once

#include <algorithm>
#include <chrono>
#include <map>

#include "syngate/address.hpp"

namespace syngate::engine {

class TimeoutBudget {
 public:
  explicit TimeoutBudget(std::size_t per_peer) : per_peer_(per_peer) {}

  /// False if the peer has its share of connections with a timeout longer than ours.
  bool acquire(const Address& peer) {
    if (per_peer_ == 0) return false;
    auto& count = counts_[site_of(peer)];
    if (count >= per_peer_) return false;
    ++count;
    return true;
  }
  void release(const Address& peer) {
    const auto found = counts_.find(site_of(peer));
    if (--found->second == 0) counts_.erase(found);
  }

  /// All of `wanted` while the table is at most half full, falling to none when it is full.
  static std::chrono::seconds affordable(std::chrono::seconds wanted, std::size_t used,
                                         std::size_t capacity) {
    const auto free_twice = static_cast<std::int64_t>(2 * (capacity - std::min(used, capacity)));
    return std::min(wanted, wanted * free_twice / static_cast<std::int64_t>(capacity));
  }

 private:
  /// One IPv6 host can use a whole /64.
  static Address site_of(Address peer) {
    if (!peer.is_v4()) std::fill(peer.bytes.begin() + 8, peer.bytes.end(), 0);
    return peer;
  }

  std::size_t per_peer_;
  std::map<Address, std::size_t> counts_;  ///< At most one entry for each connection.
};

}  // namespace syngate::engine
