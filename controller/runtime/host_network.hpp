// One worker's view of the host's addresses, routes, neighbours and ports.
#pragma once

#include <set>

#include "engine/environment.hpp"
#include "runtime/counters.hpp"
#include "sys/network_monitor.hpp"
#include "sys/port_leases.hpp"

namespace syngate::runtime {

/// Answers from a snapshot of its own, so it never waits for the monitor or the kernel's locks.
class HostNetwork final : public engine::Network {
 public:
  /// The monitor has not been started yet.
  HostNetwork(const sys::NetworkMonitor& monitor, unsigned workers, Counters& counters);

  void install(sys::NetworkSnapshot snapshot);

  [[nodiscard]] std::uint32_t generation() const override { return generation_; }
  [[nodiscard]] std::uint16_t mtu() const override { return mtu_; }
  [[nodiscard]] std::uint16_t tagged_mtu(const wire::LinkHeader& link) const override;
  [[nodiscard]] bool has_address(const Address& local) const override;
  std::optional<Address> source_for(const Address& remote) override;
  engine::NextHop next_hop(const Address& local, const Address& remote, bool solicit) override;
  std::optional<std::uint16_t> lease_port(const Address& local) override;
  [[nodiscard]] bool ports_scarce() const override { return ports_.size() >= port_share_; }
  void return_port(const Endpoint& local) override { ports_.give_back(local); }

 private:
  void ask_for(const Address& neighbour);

  const sys::NetworkMonitor& monitor_;
  Counters& counters_;
  sys::NetworkSnapshot snapshot_;
  std::uint32_t generation_ = 0;
  std::uint16_t mtu_ = 0;
  std::map<std::uint16_t, unsigned> vlan_mtus_;
  std::set<Address> asked_;  ///< Since the snapshot came.
  sys::PortLeases ports_;
  std::size_t port_share_;
};

}  // namespace syngate::runtime
