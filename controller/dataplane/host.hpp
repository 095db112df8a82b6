// What the gate must know of the host.
#pragma once

#include "dataplane/service.hpp"
#include "sys/link.hpp"
#include "sys/netlink.hpp"

namespace syngate::dataplane {

/// About the interface `index`. Throws sys::Error.
HostFacts read_host(sys::Netlink& netlink, const sys::Links& links, int index);

/// Adds those of `more` that `addresses` lacks.
void append_new(std::vector<Address>& addresses, const std::vector<Address>& more);

}  // namespace syngate::dataplane
