// One worker's view of the host's addresses, routes, neighbours and ports.
#pragma once

#include <chrono>
#include <set>

#include "engine/environment.hpp"
#include "runtime/counters.hpp"
#include "runtime/egress_table.hpp"
#include "runtime/network_follower.hpp"
#include "sys/port_leases.hpp"

namespace syngate::runtime {

/// Answers from a view of its own, so it never waits for the monitor or the kernel's locks.
class HostNetwork final : public engine::Network {
 public:
  HostNetwork(const sys::NetworkMonitor& monitor, NetworkView view, unsigned workers,
              Counters& counters);

  void install(NetworkView view);
  [[nodiscard]] const EgressTable& egresses() const { return egresses_; }

  [[nodiscard]] std::uint32_t generation() const override { return generation_; }
  [[nodiscard]] std::uint16_t mtu(const wire::LinkHeader& link) const override;
  [[nodiscard]] bool has_address(const Address& local) const override;
  std::optional<Address> source_for(const Address& remote) override;
  engine::NextHop next_hop(const Flow& flow, const wire::LinkHeader* back,
                           engine::Solicit solicit) override;
  std::optional<std::uint16_t> lease_port(const Address& local) override;
  [[nodiscard]] bool ports_scarce() const override { return ports_.size() >= port_share_; }
  void return_port(const Endpoint& local) override { ports_.give_back(local); }

 private:
  using Vlans = std::map<std::uint16_t, unsigned>;

  /// Null if the host has no device for the innermost tag.
  [[nodiscard]] const unsigned* vlan_mtu(const wire::LinkHeader& link) const;
  /// How the route's device rests on the one of `back`, if frames with its tags lead there.
  std::optional<sys::Stacking> came_by(const wire::LinkHeader& back, const sys::Route& route);
  [[nodiscard]] const sys::Neighbour* neighbour_of(const sys::Route& route,
                                                   const Address& remote) const;
  const sys::Route* choose_route(const sys::Ways& ways, const Address& remote,
                                 const wire::LinkHeader* back);
  engine::NextHop::State resolve(const sys::Route& route, const Address& remote,
                                 engine::Solicit solicit, wire::Mac& mac);
  bool may_solicit();

  const sys::NetworkMonitor& monitor_;
  Counters& counters_;
  NetworkView view_;
  EgressTable egresses_;
  std::uint32_t generation_ = 0;
  std::vector<Vlans> vlans_;  ///< By interface.
  std::map<std::pair<int, int>, std::optional<sys::Stacking>> stackings_;
  std::set<sys::NeighbourKey> asked_;  ///< Since the view came.
  /// Each solicitation for a peer that may be forged moves this on.
  std::chrono::steady_clock::time_point solicited_until_;
  unsigned workers_;
  sys::PortLeases ports_;
  std::size_t port_share_;
};

}  // namespace syngate::runtime
