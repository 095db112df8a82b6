// Tells the gate which ports and addresses lead to which service.
#pragma once

#include <cstdint>
#include <map>
#include <set>

#include "dataplane/maps.hpp"
#include "dataplane/service.hpp"

namespace syngate::dataplane {

class Directory {
 public:
  /// The values of abi/state.h.
  struct Entries {
    std::map<Endpoint, std::uint16_t> endpoints;
    std::map<std::uint16_t, std::uint32_t> ports;
    std::set<wire::Mac> macs;
    bool wildcards = false;
  };

  explicit Directory(const Maps& maps) : maps_(maps) {}

  /// Throws sys::Error if two services clash, or if there is more than the gate holds.
  static Entries plan(const Services& services, const HostFacts& host);
  /// Adds before it removes, so an endpoint that is served before and after never lapses.
  void apply(Entries next);

 private:
  /// A value of 0 removes the entry. False if the table is full.
  [[nodiscard]] bool set_entry(__u64 hash, std::uint16_t value) const;
  void set_mac(const wire::Mac& mac, std::uint16_t value) const;
  void set_endpoint(const Endpoint& endpoint, std::uint16_t value) const;
  void set_port(std::uint16_t port, std::uint32_t value) const;

  const Maps& maps_;
  Entries current_;
};

}  // namespace syngate::dataplane
