// What `doctor` reads about the host. Nothing here changes it.
#pragma once

#include <cstdint>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "sys/link.hpp"

namespace syngate::cli {

struct XdpSupport {
  bool native = false;
  bool redirect = false;
  bool zero_copy = false;
};

/// None on a kernel whose drivers do not say.
std::optional<XdpSupport> xdp_support(const sys::Link& link);

struct Offloads {
  bool lro = false;
  bool strips_vlan_tags = false;
};

Offloads offloads(const sys::Link& link);

/// The nftables chains and legacy iptables tables that filter arriving packets, by name.
/// Throws sys::Error if this process may not look.
std::vector<std::string> input_filters();

/// The ports on which a kernel socket listens, on an address other than loopback.
std::set<std::uint16_t> listening_ports();

bool may_use_cpu(unsigned cpu);

bool clock_is_synchronised();

}  // namespace syngate::cli
