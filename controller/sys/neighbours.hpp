// A copy of the kernel's ARP and neighbour discovery tables.
#pragma once

#include <chrono>
#include <cstdint>
#include <map>
#include <optional>
#include <set>

#include "syngate/address.hpp"
#include "wire/link_header.hpp"

struct nlmsghdr;

namespace syngate::sys {

class Netlink;

struct NeighbourKey {
  int device = 0;
  Address address;

  friend auto operator<=>(const NeighbourKey&, const NeighbourKey&) = default;
};

struct Neighbour {
  enum class State : std::uint8_t { fresh, stale, failed };
  State state = State::failed;
  wire::Mac mac{};

  friend bool operator==(const Neighbour&, const Neighbour&) = default;
};

/// As large as the kernel's table at most.
using NeighbourTable = std::map<NeighbourKey, Neighbour>;

/// Keeps a NeighbourTable up to date. A neighbour that was asked for and did not answer is listed
/// as failed for a moment, so that those who wait learn of it and later callers try again.
class Neighbours {
 public:
  using Clock = std::chrono::steady_clock;

  explicit Neighbours(Netlink& netlink) : netlink_(netlink) {}

  void reload();
  /// Takes an RTM_NEWNEIGH or RTM_DELNEIGH message.
  void apply(const nlmsghdr& message);
  /// Has the kernel resolve or confirm a neighbour, as if it had a packet to send there.
  void solicit(const NeighbourKey& key);
  /// Forgets old failures, and returns when to call again.
  std::optional<Clock::time_point> expire();

  [[nodiscard]] const NeighbourTable& table() const { return table_; }
  /// Whether the table or a solicitation's fate has changed since the last call.
  bool take_changed();

 private:
  void set(const NeighbourKey& key, const Neighbour& neighbour);
  void fail(const NeighbourKey& key);

  Netlink& netlink_;
  NeighbourTable table_;
  std::set<NeighbourKey> asked_;
  std::map<NeighbourKey, Clock::time_point> failed_until_;
  bool changed_ = false;
  int last_refusal_ = 0;
};

}  // namespace syngate::sys
