// Keeps peers from tying the engine up with long user timeouts (RFC 5482 section 6).
#pragma once

#include <algorithm>
#include <chrono>
#include <map>
#include <utility>

#include "syngate/address.hpp"
#include "tcp/user_timeout.hpp"
#include "wire/prefix.hpp"

namespace syngate::engine {

class TimeoutBudget {
 public:
  TimeoutBudget(std::size_t per_peer, std::size_t max_connections)
      : per_peer_(per_peer), capacity_(max_connections) {}

  void set_connections(std::size_t count) { used_ = count; }

  /// False if the peer has its share of connections with a timeout longer than ours.
  bool acquire(const Address& peer) {
    if (per_peer_ == 0) return false;
    auto& count = counts_[source_of(peer)];
    if (count >= per_peer_) return false;
    ++count;
    return true;
  }
  void release(const Address& peer) {
    const auto found = counts_.find(source_of(peer));
    SYNGATE_CHECK(found != counts_.end());
    if (--found->second == 0) counts_.erase(found);
  }

  /// All of `wanted` while the table is at most half full, falling to none when it is full.
  [[nodiscard]] std::chrono::seconds affordable(std::chrono::seconds wanted) const {
    const auto free_twice = static_cast<std::int64_t>(2 * (capacity_ - std::min(used_, capacity_)));
    return std::min(wanted, wanted * free_twice / static_cast<std::int64_t>(capacity_));
  }

 private:
  std::size_t per_peer_;
  std::size_t capacity_;
  std::size_t used_ = 0;
  std::map<Address, std::size_t> counts_;  ///< At most one entry for each connection.
};

/// One connection's share of the budget.
class TimeoutGrant {
 public:
  /// Grants what the budget allows, whenever the peer's request has changed.
  void review(tcp::UserTimeout& timeout, const Address& peer, TimeoutBudget& budget,
              tcp::Context& context) {
    const auto wanted = timeout.extension_wanted();
    if (std::exchange(reviewed_, wanted) == wanted) return;
    release(peer, budget);
    held_ = wanted > std::chrono::seconds{} && budget.acquire(peer);
    const auto granted = held_ ? budget.affordable(wanted) : std::chrono::seconds{};
    if (granted < wanted) context.count(tcp::Counter::uto_limited);
    timeout.grant(granted);
  }
  void release(const Address& peer, TimeoutBudget& budget) {
    if (std::exchange(held_, false)) budget.release(peer);
  }

 private:
  std::chrono::duration<std::int32_t> reviewed_{};
  bool held_ = false;
};

}  // namespace syngate::engine
