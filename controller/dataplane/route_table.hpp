// Keeps the gate's copy of the host's routes and neighbours, and its other sets of prefixes.
#pragma once

#include <map>
#include <set>
#include <vector>

#include "dataplane/maps.hpp"
#include "sys/network_monitor.hpp"

namespace syngate::dataplane {

class RouteTable {
 public:
  explicit RouteTable(const Maps& maps);

  void set_tunnel_senders(std::vector<Prefix> senders);
  /// `interfaces` holds the index of each by its number, or 0. `listed` are the local addresses
  /// that the gate knows already.
  void follow(const sys::NetworkSnapshot& network, const std::vector<int>& interfaces,
              const std::vector<Address>& listed);
  /// The host accepts addresses that are not among those listed.
  [[nodiscard]] bool has_unlisted() const { return has_unlisted_; }

 private:
  class Compiler;

  void rebuild();
  void write_neighbours(const sys::NeighbourTable& next);
  void write_gateways() const;

  sg_routes& routes_;
  int neighbour_map_;
  std::vector<Prefix> senders_;
  sys::NetworkSnapshot network_;
  std::vector<int> interfaces_;
  std::vector<Address> listed_;
  std::map<std::uint16_t, sys::NeighbourKey> gateways_;  ///< By hop.
  bool upper_half_ = false;
  bool has_unlisted_ = false;
  bool overflowed_ = false;
};

}  // namespace syngate::dataplane
