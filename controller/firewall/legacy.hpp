// Reads the tables of iptables-legacy and ip6tables-legacy.
#pragma once

#include <array>

#include "firewall/ruleset.hpp"

namespace syngate::firewall {

/// A table as the kernel gives it, with its counters cleared.
struct LegacyTable {
  std::string name;
  bool ipv6 = false;
  std::uint32_t valid_hooks = 0;
  std::array<std::uint32_t, 5> hook_entries{};
  Octets entries;

  friend bool operator==(const LegacyTable&, const LegacyTable&) = default;
};

/// Only those in use: asking for another would create it. Throws sys::Error.
std::vector<LegacyTable> read_legacy_tables();

void add_legacy_table(const LegacyTable& table, Ruleset& ruleset);

}  // namespace syngate::firewall
