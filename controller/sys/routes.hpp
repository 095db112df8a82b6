// The host's policy rules and routes, as a socket that is bound to one interface would see them.
#pragma once

#include <cstdint>
#include <optional>
#include <vector>

#include "syngate/address.hpp"

namespace syngate::sys {

class Netlink;

/// Lengths count bits of the 128-bit form, so an IPv4 /24 has 120.
struct Route {
  enum class Kind : std::uint8_t {
    unicast,
    local,   ///< An address of this host.
    reject,  ///< Blackhole, prohibit, broadcast and the like.
    pass,    ///< "throw": go on with the next rule.
  };
  std::uint32_t table = 0;
  bool v4 = false;
  std::uint8_t length = 0;
  Address prefix;
  std::uint32_t metric = 0;
  /// Among equal metrics the lowest wins. Only the next hops of one multipath route share it.
  std::uint32_t rank = 0;
  Kind kind = Kind::unicast;
  std::optional<Address> gateway;
  std::optional<Address> source;
  std::uint32_t mtu = 0;

  friend bool operator==(const Route&, const Route&) = default;
};

struct Rule {
  enum class Action : std::uint8_t { look_up, jump, nothing, reject };
  bool v4 = false;
  std::uint32_t priority = 0;
  Address from;
  std::uint8_t from_length = 0;
  Address to;
  std::uint8_t to_length = 0;
  /// Selects on something that the engine's flows lack, such as a mark or another interface.
  bool foreign = false;
  bool inverted = false;
  Action action = Action::look_up;
  std::uint32_t target = 0;       ///< The table, or the priority to jump to.
  std::uint8_t least_length = 0;  ///< A shorter route is suppressed.

  friend bool operator==(const Rule&, const Rule&) = default;
};

class Routes {
 public:
  /// `rules` are in order. A multipath route is one Route for each next hop.
  Routes(std::vector<Rule> rules, std::vector<Route> routes);

  /// The unicast route to `remote`, or null. An address always gets the same next hop.
  [[nodiscard]] const Route* find(const std::optional<Address>& local, const Address& remote) const;
  [[nodiscard]] bool is_local(const Address& address) const;

  friend bool operator==(const Routes&, const Routes&) = default;

 private:
  /// The routes of one table, family and length: a range of routes_, by prefix, metric and rank.
  struct Level {
    std::size_t begin = 0;
    std::size_t end = 0;
    friend bool operator==(const Level&, const Level&) = default;
  };

  [[nodiscard]] const Route* longest_match(std::uint32_t table, const Address& remote) const;

  std::vector<Rule> rules_;
  std::vector<Route> routes_;
  std::vector<Level> levels_;  ///< Longest first.
};

/// Reads the kernel's tables. Unicast routes through other interfaces are left out.
Routes read_routes(Netlink& netlink, int index, std::string_view name);

}  // namespace syngate::sys
