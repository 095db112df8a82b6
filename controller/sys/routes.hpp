// The host's policy rules and routes, as a socket of the host would see them.
#pragma once

#include <boost/container/static_vector.hpp>
#include <cstdint>
#include <optional>
#include <set>
#include <span>
#include <vector>

#include "syngate/abi/routes.h"
#include "sys/link.hpp"
#include "wire/prefix.hpp"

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
  int device = 0;
  std::uint32_t mtu = 0;
  std::uint32_t advmss = 0;

  /// `link` is its device.
  [[nodiscard]] std::uint16_t path_mtu(const Link& link) const;
  [[nodiscard]] std::uint16_t announced_mss(const Link& link) const;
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
  /// Selects on something that the engine's flows lack, such as a user or an input device.
  bool foreign = false;
  bool marked = false;  ///< Selects on a mark, which the firewall may give to a reply.
  bool by_vrf = false;  ///< Its table is that of the local address's VRF.
  int device = 0;       ///< Selects sockets that are bound to this one. -1 if there is no such one.
  bool inverted = false;
  Action action = Action::look_up;
  std::uint32_t target = 0;       ///< The table, or the priority to jump to.
  std::uint8_t least_length = 0;  ///< A shorter route is suppressed.

  friend bool operator==(const Rule&, const Rule&) = default;
};

/// Where the host may send a reply.
struct Ways {
  /// The first `usual` are the next hops of its route. Any others are for marked packets.
  boost::container::static_vector<const Route*, SG_MAX_NEXT_HOPS> routes;
  std::size_t usual = 0;
  bool rejected = false;  ///< By a blackhole or the like, rather than for want of a route.

  /// Null if there is none. An address always gets the same next hop.
  [[nodiscard]] const Route* choose(const Address& remote) const;
};

class Routes {
 public:
  /// `rules` are in order. A multipath route is one Route for each next hop.
  Routes(std::vector<Rule> rules, std::vector<Route> routes,
         std::set<std::uint32_t> vrf_tables = {});

  /// As a socket that is bound to one of these devices would see them.
  [[nodiscard]] Routes through(const std::set<int>& devices) const;

  /// Each prefix stands for those of its addresses that no longer one of sources() or
  /// destinations() covers.
  [[nodiscard]] Ways ways(const std::optional<Prefix>& local, const Prefix& remote) const;
  [[nodiscard]] const Route* find(const std::optional<Address>& local,
                                  const Address& remote) const {
    return ways(local ? std::optional(Prefix{*local}) : std::nullopt, {remote}).choose(remote);
  }
  [[nodiscard]] bool is_local(const Address& address) const;

  /// The prefixes that the routes and rules tell apart, as remote and as local addresses.
  [[nodiscard]] std::vector<Prefix> destinations(bool v4) const;
  [[nodiscard]] std::vector<Prefix> sources(bool v4) const;
  /// The routes that make the host accept packets, outside any VRF.
  [[nodiscard]] std::vector<Route> local_routes() const;
  /// Equal for local addresses that have the same routes.
  [[nodiscard]] std::vector<std::uint32_t> class_of(const Prefix& local) const;

  friend bool operator==(const Routes&, const Routes&) = default;

 private:
  /// The routes of one table, family and length: a range of routes_, by prefix, metric and rank.
  struct Level {
    std::size_t begin = 0;
    std::size_t end = 0;
    friend bool operator==(const Level&, const Level&) = default;
  };

  /// The next hops of the best route.
  [[nodiscard]] std::span<const Route> longest_match(std::uint32_t table,
                                                     const Prefix& remote) const;
  /// 0 for none.
  [[nodiscard]] std::uint32_t vrf_table_of(const std::optional<Prefix>& local) const;

  std::vector<Rule> rules_;
  std::vector<Route> routes_;
  std::set<std::uint32_t> vrf_tables_;
  std::vector<Level> levels_;  ///< Longest first.
};

Routes read_routes(Netlink& netlink, const Links& links);

}  // namespace syngate::sys
