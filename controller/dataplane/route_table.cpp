#include "dataplane/route_table.hpp"

#include <bpf/bpf.h>

#include <algorithm>
#include <ranges>

#include "dataplane/convert.hpp"
#include "dataplane/trie_builder.hpp"
#include "sys/log.hpp"
#include "sys/random.hpp"

namespace syngate::dataplane {
namespace {

static_assert(SG_HOPS <= SG_TRIE_NODE && SG_TRIE_NODE % SG_TRIE_NODES == 0);
static_assert(SG_MAX_INTERFACES <= 16, "A hop has 16 bits for them");

__u64 neighbour_word(const sys::NeighbourTable& table, const sys::NeighbourKey& key) {
  using enum sys::Neighbour::State;
  const auto found = table.find(key);
  if (found == table.end() || found->second.state == failed) return 0;
  return word_of(found->second.mac) | SG_NEIGHBOUR_KNOWN |
         (found->second.state == stale ? SG_NEIGHBOUR_STALE : 0);
}

sg_neighbour neighbour_key(const sys::NeighbourKey& key) {
  const auto device = static_cast<__u32>(key.device);
  if (key.address.is_v4()) return {{v4_word_of(key.address)}, device, 0};
  const auto words = words_of(key.address);
  return {{words[0], words[1]}, device, 1};
}

}  // namespace

/// Writes the half of the nodes and hops that the gate does not read, and then the roots.
class RouteTable::Compiler {
 public:
  explicit Compiler(RouteTable& table)
      : table_(table),
        tries_(table.routes_, table.upper_half_),
        first_hop_(table.upper_half_ ? SG_HOPS / 2 : 1) {}

  /// False if something did not fit.
  bool run() {
    sg_routes& shared = table_.routes_;
    std::vector<TrieBuilder::Entry> senders;
    senders.reserve(table_.senders_.size());
    for (const Prefix& prefix : table_.senders_) senders.push_back({prefix, 1});
    const std::vector<TrieBuilder::Entry> local = unlisted_addresses();
    table_.has_unlisted_ = !local.empty();
    for (const bool v4 : {true, false}) {
      publish(shared.tunnel_senders[!v4], tries_.add(senders, v4));
      publish(shared.local[!v4], tries_.add(local, v4));
    }
    if (table_.network_.routes) {
      for (const bool v4 : {true, false}) compile_family(v4);
    }
    return !overflowed_ && !tries_.overflowed();
  }

 private:
  [[nodiscard]] const sys::Routes& routes() const { return *table_.network_.routes; }

  [[nodiscard]] std::vector<TrieBuilder::Entry> unlisted_addresses() const {
    std::vector<TrieBuilder::Entry> entries;
    if (!table_.network_.routes) return entries;
    const std::set<Address> listed(table_.listed_.begin(), table_.listed_.end());
    for (const sys::Route& route : routes().local_routes()) {
      if (is_loopback(route.prefix) || is_link_local(route.prefix)) continue;
      if (route.length == 128 && listed.contains(route.prefix)) continue;
      entries.push_back({{route.prefix, route.length}, 1});
    }
    return entries;
  }

  void compile_family(bool v4) {
    sg_routes& shared = table_.routes_;
    const std::vector<Prefix> destinations = routes().destinations(v4);
    std::map<std::vector<std::uint32_t>, std::uint16_t> numbers;
    std::vector<TrieBuilder::Entry> classes;
    for (const Prefix& local : routes().sources(v4)) {
      // The last class has no routes, and takes the addresses for which no other is left.
      constexpr std::size_t last = SG_ROUTE_CLASSES - 1;
      const auto [known, fresh] =
          numbers.emplace(routes().class_of(local), std::min(numbers.size(), last));
      classes.push_back({local, known->second});
      overflowed_ |= known->second == last;
      if (!fresh || known->second == last) continue;
      publish(shared.tables[known->second][!v4], compile_class(local, destinations));
    }
    publish(shared.classes[!v4], tries_.add(std::move(classes), v4));
  }

  std::uint16_t compile_class(const Prefix& local, const std::vector<Prefix>& destinations) {
    std::vector<TrieBuilder::Entry> entries;
    for (const Prefix& remote : destinations) {
      if (is_link_local(remote.address)) continue;
      entries.push_back({remote, hops_of(routes().ways(local, remote))});
    }
    // Every link has these addresses, so the way back is the only one.
    entries.push_back({{{{0xfe, 0x80}}, 10}, 0});
    return tries_.add(std::move(entries), local.address.is_v4());
  }

  std::uint16_t hops_of(const sys::Ways& ways) {
    if (ways.rejected) return hop_of({.kind = sys::Route::Kind::reject}, 0);
    std::uint16_t next = 0;
    for (std::size_t i = ways.routes.size(); i-- > 0;) next = hop_of(*ways.routes[i], next);
    return next;
  }

  std::uint16_t hop_of(const sys::Route& route, std::uint16_t next) {
    const std::tuple key(route.device, route.gateway, route.v4, route.mtu, route.advmss, next);
    if (const auto known = hops_.find(key); known != hops_.end()) return known->second;
    if (hops_.size() == SG_HOPS / 2 - 1) {
      overflowed_ = true;
      return 0;
    }
    const auto index = static_cast<std::uint16_t>(first_hop_ + hops_.size());
    sg_hop hop =
        route.kind == sys::Route::Kind::reject ? sg_hop{.kind = SG_HOP_REJECT} : describe(route);
    hop.next = next;
    if (hop.kind == SG_HOP_GATEWAY) {
      const sys::NeighbourKey gateway{route.device, route.gateway.value_or(Address{})};
      hop.gateway = neighbour_word(*table_.network_.neighbours, gateway);
      table_.gateways_[index] = gateway;
    }
    table_.routes_.hops[index] = hop;
    return hops_[key] = index;
  }

  [[nodiscard]] sg_hop describe(const sys::Route& route) const {
    const sys::Links& links = *table_.network_.links;
    const auto found = links.find(route.device);
    if (found == links.end()) return {.kind = SG_HOP_REJECT};
    const sys::Link& link = found->second;
    sg_hop hop{.device = static_cast<__u32>(link.index),
               .mss = route.announced_mss(link),
               .kind = static_cast<__u16>(!link.resolves  ? SG_HOP_NO_NEIGHBOURS
                                          : route.gateway ? SG_HOP_GATEWAY
                                                          : SG_HOP_ON_LINK)};
    for (std::size_t id = 0; id < table_.interfaces_.size(); ++id) {
      const auto interface = links.find(table_.interfaces_[id]);
      if (interface == links.end()) continue;
      const auto stacking = sys::stacking(links, link.index, interface->first);
      if (!stacking) continue;
      const auto bit = static_cast<__u16>(1U << id);
      hop.interfaces |= bit;
      hop.vlan = stacking->vlan;
      // The gate may run on a bridge's ports, and can then send only by the one that the SYN took.
      if (stacking->direct && interface->second.kind != "bridge") hop.direct |= bit;
    }
    return hop;
  }

  RouteTable& table_;
  TrieBuilder tries_;
  std::size_t first_hop_;
  std::map<std::tuple<int, std::optional<Address>, bool, unsigned, unsigned, std::uint16_t>,
           std::uint16_t>
      hops_;
  bool overflowed_ = false;
};

RouteTable::RouteTable(const Maps& maps)
    : routes_(maps.state().routes),
      neighbour_map_(maps.fd("sg_neighbours")),
      network_{.neighbours = std::make_shared<sys::NeighbourTable>()} {
  // A locally administered unicast address.
  routes_.mark = sys::random_value<__u64>() >> 18 << 2 | 2;
}

void RouteTable::set_tunnel_senders(std::vector<Prefix> senders) {
  if (std::exchange(senders_, std::move(senders)) != senders_) rebuild();
}

void RouteTable::follow(const sys::NetworkSnapshot& network, const std::vector<int>& interfaces,
                        const std::vector<Address>& listed) {
  const bool new_neighbours = network.neighbours != network_.neighbours;
  if (new_neighbours) write_neighbours(*network.neighbours);
  const bool same =
      network.routes == network_.routes && interfaces == interfaces_ && listed == listed_;
  network_ = network;
  if (!same) {
    interfaces_ = interfaces;
    listed_ = listed;
    rebuild();
  } else if (new_neighbours) {
    write_gateways();
  }
}

void RouteTable::rebuild() {
  upper_half_ = !upper_half_;
  gateways_.clear();
  const bool overflowed = !Compiler(*this).run();
  if (overflowed && !overflowed_) {
    sys::log(sys::LogLevel::warning,
             "the host has more routes than the gate holds, so some stateless replies take a "
             "shorter route, or go back to the sender");
  }
  overflowed_ = overflowed;
}

// A neighbour for which the map has no room counts as unknown, and Linux then sends its replies.
void RouteTable::write_neighbours(const sys::NeighbourTable& next) {
  const sys::NeighbourTable& current = *network_.neighbours;
  for (const auto& [key, neighbour] : current) {
    const sg_neighbour entry = neighbour_key(key);
    if (neighbour_word(next, key) == 0) bpf_map_delete_elem(neighbour_map_, &entry);
  }
  for (const auto& [key, neighbour] : next) {
    const __u64 word = neighbour_word(next, key);
    if (word == 0 || word == neighbour_word(current, key)) continue;
    const sg_neighbour entry = neighbour_key(key);
    bpf_map_update_elem(neighbour_map_, &entry, &word, BPF_ANY);
  }
}

void RouteTable::write_gateways() const {
  for (const auto& [hop, key] : gateways_) {
    publish(routes_.hops[hop].gateway, neighbour_word(*network_.neighbours, key));
  }
}

}  // namespace syngate::dataplane
