// Reads nftables, and so the rules of iptables-nft too. Failures throw sys::Error.
#pragma once

#include <optional>

#include "firewall/ruleset.hpp"

namespace syngate::firewall {

/// A number that each change of the rules or sets raises. None on a kernel without nftables.
std::optional<std::uint32_t> nftables_generation();

void add_nftables(Ruleset& ruleset);

}  // namespace syngate::firewall
