// Looks for nftables rules that a stateless handshake cannot satisfy.
#pragma once

#include <cstdint>
#include <map>
#include <set>
#include <string>

namespace syngate::kernel {

/// Chains are named "TABLE CHAIN".
struct FirewallHazards {
  /// With a rule that tests both the conntrack state and the TCP flags, which mostly demands that a
  /// new connection begin with a SYN.
  std::set<std::string> demanding_syns;
  /// By port, with a rule that names the port and changes the destination.
  std::map<std::uint16_t, std::string> diverting;
};

/// Throws sys::Error.
FirewallHazards find_firewall_hazards();

}  // namespace syngate::kernel
