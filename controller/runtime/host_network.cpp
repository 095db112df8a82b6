#include "runtime/host_network.hpp"

#include <algorithm>

#include "wire/bytes.hpp"
#include "wire/ip.hpp"
#include "wire/prefix.hpp"

namespace syngate::runtime {
namespace {

using HopState = engine::NextHop::State;

std::uint16_t innermost_vlan(const wire::LinkHeader& link) {
  return link.tag_count == 0 ? 0 : wire::load16(&link.tags[4U * link.tag_count - 2]) & 0xfff;
}

}  // namespace

HostNetwork::HostNetwork(const sys::NetworkMonitor& monitor, NetworkView view, unsigned workers,
                         Counters& counters)
    : monitor_(monitor),
      counters_(counters),
      workers_(workers),
      port_share_(sys::PortLeases::allowance() / workers) {
  install(std::move(view));
}

void HostNetwork::install(NetworkView view) {
  if (view.links != view_.links || view.interfaces != view_.interfaces) {
    egresses_.follow(*view.links, view.interfaces);
    stackings_.clear();
    vlans_.clear();
    for (const int index : view.interfaces) vlans_.push_back(sys::vlans_above(*view.links, index));
  }
  view_ = std::move(view);
  asked_.clear();
  ++generation_;
}

const unsigned* HostNetwork::vlan_mtu(const wire::LinkHeader& link) const {
  const Vlans& vlans = vlans_[link.device];
  const auto found = vlans.find(innermost_vlan(link));
  return found != vlans.end() ? &found->second : nullptr;
}

// A packet socket lets one 802.1Q tag exceed the MTU, and no other.
std::uint16_t HostNetwork::mtu(const wire::LinkHeader& link) const {
  const std::uint16_t whole = egresses_[link.device].mtu;
  if (link.tag_count == 0) return whole;
  const bool free_tag = wire::load16(link.tags.data()) == wire::ether_vlan;
  const unsigned most = whole - 4U * (link.tag_count - free_tag);
  const unsigned* const vlan = vlan_mtu(link);
  return static_cast<std::uint16_t>(vlan != nullptr ? std::min(most, *vlan) : most);
}

bool HostNetwork::has_address(const Address& local) const {
  return std::ranges::count(*view_.addresses, local, &sys::LinkAddress::address) > 0 ||
         view_.routes->is_local(local);
}

std::optional<Address> HostNetwork::source_for(const Address& remote) {
  const sys::Route* const route = view_.outgoing->find(std::nullopt, remote);
  if (route == nullptr) return std::nullopt;
  if (route->source) return route->source;

  // IPv4 prefers the primary address of the gateway's subnet. IPv6 prefers the same scope, then an
  // address that is not deprecated, then the longest common prefix (RFC 6724 5, rules 2, 3 and 8).
  const Address& near = remote.is_v4() ? route->gateway.value_or(remote) : remote;
  std::optional<Address> best;
  std::pair<bool, unsigned> best_merit;
  for (const auto& [address, device, reluctant] : *view_.addresses) {
    if (device != route->device || address.is_v4() != remote.is_v4()) continue;
    if (is_link_local(address) != is_link_local(remote)) continue;
    const std::pair merit(!reluctant, common_prefix(address, near));
    if (best && merit <= best_merit) continue;
    best = address;
    best_merit = merit;
  }
  return best;
}

std::optional<sys::Stacking> HostNetwork::came_by(const wire::LinkHeader& back,
                                                  const sys::Route& route) {
  const int index = egresses_[back.device].index;
  std::optional stacking = sys::Stacking{};
  if (route.device != index) {
    const auto [known, fresh] = stackings_.try_emplace({route.device, index});
    if (fresh) known->second = sys::stacking(*view_.links, route.device, index);
    stacking = known->second;
  }
  return stacking && stacking->vlan == innermost_vlan(back) ? stacking : std::nullopt;
}

const sys::Neighbour* HostNetwork::neighbour_of(const sys::Route& route,
                                                const Address& remote) const {
  const auto found = view_.neighbours->find({route.device, route.gateway.value_or(remote)});
  return found != view_.neighbours->end() ? &found->second : nullptr;
}

// Among several next hops, the one that the peer's frames come from is the safest.
const sys::Route* HostNetwork::choose_route(const sys::Ways& ways, const Address& remote,
                                            const wire::LinkHeader* back) {
  if (back == nullptr || ways.routes.size() == 1) return ways.choose(remote);
  for (const sys::Route* const route : ways.routes) {
    const sys::Neighbour* const known = neighbour_of(*route, remote);
    if (known != nullptr && known->mac == back->destination && came_by(*back, *route)) return route;
  }
  return ways.choose(remote);
}

engine::NextHop HostNetwork::next_hop(const Flow& flow, const wire::LinkHeader* back,
                                      engine::Solicit solicit) {
  const Address& remote = flow.remote.address;
  if (back != nullptr &&
      (is_link_local(remote) || (innermost_vlan(*back) != 0 && vlan_mtu(*back) == nullptr))) {
    return {};
  }
  const sys::Routes& routes = back != nullptr ? *view_.routes : *view_.outgoing;
  const sys::Ways ways = routes.ways(Prefix{flow.local.address}, {remote});
  if (ways.rejected && back != nullptr) return {HopState::rejected};
  const sys::Route* const route = choose_route(ways, remote, back);
  const auto device = view_.links->find(route != nullptr ? route->device : 0);
  if (route == nullptr || device == view_.links->end()) return {};
  const sys::Link& link = device->second;

  wire::Mac mac = link.mac;
  engine::NextHop hop{
      .state = link.resolves ? resolve(*route, remote, solicit, mac) : HopState::ready,
      .mtu = route->path_mtu(link),
      .mss = route->announced_mss(link)};
  if (hop.state != HopState::ready) return hop;
  const auto stacking = back != nullptr ? came_by(*back, *route) : std::nullopt;
  if (stacking && (stacking->direct || mac == back->destination)) {
    hop.link = *back;
    hop.link.destination = mac;
    if (route->device == egresses_[back->device].index) hop.link.source = link.mac;
  } else if (const auto id = egresses_.id_of(link)) {
    hop.link = {.destination = mac, .source = link.mac, .device = *id};
  } else {
    return {};
  }
  return hop;
}

HopState HostNetwork::resolve(const sys::Route& route, const Address& remote,
                              engine::Solicit solicit, wire::Mac& mac) {
  using Known = sys::Neighbour::State;
  const sys::Neighbour* const known = neighbour_of(route, remote);
  const sys::NeighbourKey key{route.device, route.gateway.value_or(remote)};
  if (solicit != engine::Solicit::no && (known == nullptr || known->state == Known::stale) &&
      !asked_.contains(key)) {
    // Forged sources can name any number of neighbours on a link, but no new gateway.
    const bool limited = solicit == engine::Solicit::within_limit && !route.gateway;
    if (limited && !may_solicit()) {
      if (known == nullptr) return HopState::unreachable;
    } else if (monitor_.solicit(key)) {
      asked_.insert(key);
      counters_.add(Counter::neighbour_solicitations);
    }
  }
  if (known == nullptr) return HopState::resolving;
  mac = known->mac;
  return known->state == Known::failed ? HopState::unreachable : HopState::ready;
}

bool HostNetwork::may_solicit() {
  using namespace std::chrono_literals;
  const auto now = std::chrono::steady_clock::now();
  if (solicited_until_ > now) {
    counters_.add(Counter::solicitations_limited);
    return false;
  }
  solicited_until_ =
      std::max(solicited_until_, now - 1s) + 1'000'000us * workers_ / SG_SOLICITATIONS_PER_SECOND;
  return true;
}

std::optional<std::uint16_t> HostNetwork::lease_port(const Address& local) {
  const auto& addresses = *view_.addresses;
  const auto owner = std::ranges::find_if(addresses, [&](const sys::LinkAddress& one) {
    return one.address == local && std::ranges::count(view_.interfaces, one.device) != 0;
  });
  const auto port = ports_.lease(local, owner != addresses.end() ? owner->device : 0);
  if (!port) counters_.add(Counter::ports_exhausted);
  return port;
}

}  // namespace syngate::runtime
