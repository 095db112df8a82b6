// Looks for nftables rules that a stateless handshake cannot satisfy.
#pragma once

#include <set>
#include <string>

namespace syngate::kernel {

/// The chains, as "TABLE CHAIN", with a rule that tests both the conntrack state and the TCP flags.
/// Such a rule mostly demands that a new connection begin with a SYN. Throws sys::Error.
std::set<std::string> chains_demanding_syns();

}  // namespace syngate::kernel
