#include "runtime/host_network.hpp"

#include <algorithm>

#include "wire/bytes.hpp"
#include "wire/ip.hpp"
#include "wire/prefix.hpp"

namespace syngate::runtime {
namespace {

/// What 16 chunks of AF_XDP hold, which is just less than the longest IP packet.
constexpr std::size_t largest_mtu = 65'514;

}  // namespace

HostNetwork::HostNetwork(const sys::NetworkMonitor& monitor, unsigned workers, Counters& counters)
    : monitor_(monitor),
      counters_(counters),
      ports_(monitor.snapshot().link.index),
      port_share_(sys::PortLeases::allowance() / workers) {
  install(monitor.snapshot());
}

void HostNetwork::install(sys::NetworkSnapshot snapshot) {
  snapshot_ = std::move(snapshot);
  mtu_ = static_cast<std::uint16_t>(std::min<std::size_t>(snapshot_.link.mtu, largest_mtu));
  vlan_mtus_ = sys::vlans_above(*snapshot_.links, snapshot_.link.index);
  asked_.clear();
  ++generation_;
}

// A packet socket lets one 802.1Q tag exceed the MTU, and no other.
std::uint16_t HostNetwork::tagged_mtu(const wire::LinkHeader& link) const {
  const bool free_tag = wire::load16(link.tags.data()) == wire::ether_vlan;
  const unsigned most = mtu_ - 4U * (link.tag_count - free_tag);
  const auto vlan = vlan_mtus_.find(wire::load16(&link.tags[4U * link.tag_count - 2]) & 0xfff);
  return static_cast<std::uint16_t>(vlan != vlan_mtus_.end() ? std::min(most, vlan->second) : most);
}

bool HostNetwork::has_address(const Address& local) const {
  return std::ranges::count(snapshot_.addresses, local, &sys::LinkAddress::address) > 0 ||
         snapshot_.routes->is_local(local);
}

std::optional<Address> HostNetwork::source_for(const Address& remote) {
  const sys::Route* const route = snapshot_.routes->find(std::nullopt, remote);
  if (route == nullptr) return std::nullopt;
  if (route->source) return route->source;

  // IPv4 prefers the primary address of the gateway's subnet. IPv6 prefers the same scope, then an
  // address that is not deprecated, then the longest common prefix (RFC 6724 5, rules 2, 3 and 8).
  const Address& near = remote.is_v4() ? route->gateway.value_or(remote) : remote;
  std::optional<Address> best;
  std::pair<bool, unsigned> best_merit;
  for (const auto& [address, reluctant] : snapshot_.addresses) {
    if (address.is_v4() != remote.is_v4()) continue;
    if (is_link_local(address) != is_link_local(remote)) continue;
    const std::pair merit(!reluctant, common_prefix(address, near));
    if (best && merit <= best_merit) continue;
    best = address;
    best_merit = merit;
  }
  return best;
}

engine::NextHop HostNetwork::next_hop(const Address& local, const Address& remote, bool solicit) {
  using Known = sys::Neighbour::State;
  engine::NextHop hop{.source = snapshot_.link.mac};
  const sys::Route* const route = snapshot_.routes->find(local, remote);
  if (route == nullptr) return hop;
  if (route->mtu < mtu_) hop.mtu = static_cast<std::uint16_t>(route->mtu);

  const Address neighbour = route->gateway.value_or(remote);
  const auto known = snapshot_.neighbours->find(neighbour);
  const bool missing = known == snapshot_.neighbours->end();
  if (solicit && (missing || known->second.state == Known::stale)) ask_for(neighbour);
  if (missing) {
    hop.state = engine::NextHop::State::resolving;
  } else if (known->second.state != Known::failed) {
    hop.state = engine::NextHop::State::ready;
    hop.destination = known->second.mac;
  }
  return hop;
}

void HostNetwork::ask_for(const Address& neighbour) {
  if (asked_.contains(neighbour) || !monitor_.solicit(neighbour)) return;
  asked_.insert(neighbour);
  counters_.add(Counter::neighbour_solicitations);
}

std::optional<std::uint16_t> HostNetwork::lease_port(const Address& local) {
  const auto port = ports_.lease(local);
  if (!port) counters_.add(Counter::ports_exhausted);
  return port;
}

}  // namespace syngate::runtime
