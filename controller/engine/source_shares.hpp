// Keeps the last eighth of the connection table for the sources that hold the least.
#pragma once

#include <algorithm>
#include <cstdint>
#include <map>
#include <optional>

#include "tcp/counters.hpp"
#include "wire/check.hpp"
#include "wire/prefix.hpp"

namespace syngate::engine {

/// How a connection is counted.
enum class Charge : std::uint8_t {
  none,
  source,
  reserve,  ///< It was admitted to the last eighth, and so counts for its network too.
};

class SourceShares {
 public:
  /// For a table with `free` places left, all of them in the reserve. None if the peer may have
  /// one.
  [[nodiscard]] std::optional<tcp::Counter> refusal(const Address& peer, std::size_t free) const {
    // Each source takes a part of what is left, so a few of them cannot take all.
    const std::size_t share =
        std::max({free / source_part, std::min(small_share, free / 2), std::size_t{1}});
    if (held(sources_, source_of(peer)) >= share) return tcp::Counter::refused_source_share;
    if (held(networks_, network_of(peer)) >= free) return tcp::Counter::refused_network_share;
    return std::nullopt;
  }

  void add(const Address& peer, Charge charge) {
    if (charge != Charge::none) ++sources_[source_of(peer)];
    if (charge == Charge::reserve) ++networks_[network_of(peer)];
  }
  void remove(const Address& peer, Charge charge) {
    if (charge != Charge::none) release(sources_, source_of(peer));
    if (charge == Charge::reserve) release(networks_, network_of(peer));
  }

 private:
  using Counts = std::map<Address, std::size_t>;  ///< At most one entry for each connection.

  static constexpr std::size_t source_part = 64;
  static constexpr std::size_t small_share = 16;

  static std::size_t held(const Counts& counts, const Address& holder) {
    const auto found = counts.find(holder);
    return found == counts.end() ? 0 : found->second;
  }
  static void release(Counts& counts, const Address& holder) {
    const auto found = counts.find(holder);
    SYNGATE_CHECK(found != counts.end());
    if (--found->second == 0) counts.erase(found);
  }

  Counts sources_;
  Counts networks_;
};

}  // namespace syngate::engine
