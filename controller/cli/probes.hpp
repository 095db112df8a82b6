// What `doctor` reads about the host. Nothing here changes it.
#pragma once

#include <cstdint>
#include <set>
#include <string>
#include <vector>

namespace syngate::cli {

/// The nftables chains and legacy iptables tables that filter arriving packets, by name.
/// Throws sys::Error if this process may not look.
std::vector<std::string> input_filters();

/// The ports on which a kernel socket listens, on an address other than loopback.
std::set<std::uint16_t> listening_ports();

bool may_use_cpu(unsigned cpu);

bool clock_is_synchronised();

}  // namespace syngate::cli
