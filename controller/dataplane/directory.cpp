#include "dataplane/directory.hpp"

#include <fmt/core.h>

#include <algorithm>

#include "dataplane/convert.hpp"
#include "dataplane/grace_period.hpp"
#include "sys/error.hpp"

namespace syngate::dataplane {
namespace {

void add_listener(Directory::Entries& entries, ServiceId id, const Listener& listener) {
  const auto value = static_cast<std::uint16_t>(id + 1);
  if (listener.port == 0) throw sys::Error("listen on port 0", "a service needs a port");
  std::uint32_t& word = entries.ports[listener.port];
  if (listener.address) {
    const Endpoint endpoint{*listener.address, listener.port};
    if (entries.endpoints.emplace(endpoint, value).first->second != value) {
      throw sys::Error("listen on " + endpoint.to_string(), EADDRINUSE, "Another service has it.");
    }
    word |= SG_PORT_BY_ADDRESS | (is_unspecified(*listener.address) ? SG_PORT_BY_FAMILY : 0);
  } else {
    if ((word & SG_PORT_SERVICE) != 0 && (word & SG_PORT_SERVICE) != value) {
      throw sys::Error(fmt::format("listen on :{}", listener.port), EADDRINUSE,
                       "Another service has it.");
    }
    word |= value;
  }
}

// Any service admits a join whose token is known, so an endpoint that one has needs no entry.
void add_announced(Directory::Entries& entries, ServiceId id, const Service& service) {
  if (service.kernel || !service.options.mptcp.enabled) return;
  for (const MptcpAddress& announced : service.options.mptcp.addresses) {
    for (const Listener& listener : service.listen) {
      const Endpoint endpoint{announced.address,
                              announced.port != 0 ? announced.port : listener.port};
      std::uint32_t& word = entries.ports[endpoint.port];
      const auto address = entries.endpoints.find({endpoint.address, 0});
      const Endpoint family{whole_family(endpoint.address.is_v4()).address, endpoint.port};
      if (((word & SG_PORT_SERVICE) != 0 || entries.endpoints.contains(family)) &&
          address != entries.endpoints.end() && (address->second & SG_ADDRESS_LOCAL) != 0) {
        continue;
      }
      word |= SG_PORT_BY_ADDRESS;
      entries.endpoints.emplace(endpoint, (id + 1U) | SG_ENDPOINT_JOINS_ONLY);
    }
  }
}

}  // namespace

Directory::Entries Directory::plan(const Services& services, const HostFacts& host) {
  Entries entries{.macs = {host.other_macs.begin(), host.other_macs.end()}};
  for (const Address& address : host.addresses) {
    entries.endpoints[{address, 0}] |= SG_ADDRESS_LOCAL;
  }
  for (const Address& address : host.broadcasts) {
    entries.endpoints[{address, 0}] |= SG_ADDRESS_BROADCAST;
  }
  const std::size_t addresses = entries.endpoints.size();
  if (addresses > SG_MAX_ADDRESSES || entries.macs.size() > SG_MAX_ADDRESSES) {
    throw sys::Error("follow the interface's addresses",
                     fmt::format("it has more than {}", SG_MAX_ADDRESSES));
  }

  for (const auto& [id, service] : services) {
    for (const Listener& listener : service.listen) add_listener(entries, id, listener);
  }
  for (const auto& [id, service] : services) add_announced(entries, id, service);
  if (entries.endpoints.size() - addresses > SG_MAX_LISTENERS) {
    throw sys::Error("set the services",
                     fmt::format("they name more than {} endpoints", SG_MAX_LISTENERS));
  }

  for (auto& [port, word] : entries.ports) {
    const auto [first, last] = host.ephemeral_ports;
    if (port >= first && port <= last) word |= SG_PORT_EPHEMERAL;
  }

  std::set<bool> whole_families;
  for (const auto& [id, service] : services) {
    for (const Listener& listener : service.listen) {
      if (!listener.address) {
        whole_families = {true, false};
      } else if (is_unspecified(*listener.address)) {
        whole_families.insert(listener.address->is_v4());
      } else {
        entries.endpoints[{*listener.address, 0}] |= SG_ADDRESS_SERVED;
      }
    }
  }
  for (const Address& address : host.addresses) {
    if (whole_families.contains(address.is_v4()))
      entries.endpoints[{address, 0}] |= SG_ADDRESS_SERVED;
  }
  entries.wildcards = !whole_families.empty();
  return entries;
}

bool Directory::set_entry(__u64 hash, std::uint16_t value) const {
  SharedTable table = maps_.endpoints();
  const auto entry = table.find(hash);
  if (!entry) return value == 0 || table.add(hash, value);
  if (value == 0) {
    table.remove(hash, entry);
  } else if (entry.value != value) {
    SharedTable::change(hash, entry, value);
  }
  return true;
}

void Directory::set_mac(const wire::Mac& mac, std::uint16_t value) const {
  if (!set_entry(sg_mac_hash(&maps_.state().settings.table_key, word_of(mac)), value)) {
    throw sys::Error("store an Ethernet address of the host", ENOSPC);
  }
}

void Directory::set_endpoint(const Endpoint& endpoint, std::uint16_t value) const {
  const sg_table_key* const key = &maps_.state().settings.table_key;
  const Address& address = endpoint.address;
  const __u16 port = htons(endpoint.port);
  const __u64 hash = is_unspecified(address) ? sg_family_hash(key, !address.is_v4(), port)
                     : address.is_v4()       ? sg_endpoint_hash_v4(key, v4_word_of(address), port)
                                       : sg_endpoint_hash_v6(key, words_of(address).data(), port);
  if (!set_entry(hash, value)) {
    throw sys::Error("store the endpoint " + endpoint.to_string(), ENOSPC);
  }
}

// The word's upper half is the workers'.
void Directory::set_port(std::uint16_t port, std::uint32_t value) const {
  const std::atomic_ref word(maps_.state().ports[htons(port)]);
  const std::uint32_t before = word.load() % SG_PORT_HOLDER;
  if (before != value) word ^= before ^ value;
}

void Directory::apply(Entries next) {
  // A service that moves between one address and all is found first by one table, then the other.
  const bool moves = std::ranges::any_of(current_.ports, [&](const auto& port) {
    const auto found = next.ports.find(port.first);
    return found != next.ports.end() && found->second != port.second;
  });
  for (const auto& [endpoint, value] : next.endpoints) set_endpoint(endpoint, value);
  for (const wire::Mac& mac : next.macs) set_mac(mac, SG_MAC_OWN);
  if (moves) await_grace_period();
  for (const auto& [port, value] : next.ports) set_port(port, value);
  if (moves) await_grace_period();
  for (const auto& [port, value] : current_.ports) {
    if (!next.ports.contains(port)) set_port(port, 0);
  }
  for (const auto& [endpoint, value] : current_.endpoints) {
    if (!next.endpoints.contains(endpoint)) set_endpoint(endpoint, 0);
  }
  for (const wire::Mac& mac : current_.macs) {
    if (!next.macs.contains(mac)) set_mac(mac, 0);
  }
  publish(maps_.state().settings.wildcards, next.wildcards);
  current_ = std::move(next);
}

}  // namespace syngate::dataplane
