// What the gate must know of the host.
#pragma once

#include "dataplane/service.hpp"
#include "sys/netlink.hpp"

namespace syngate::dataplane {

/// An interface's MTU, and its addresses with those of the VLAN devices on it. Throws sys::Error.
HostFacts read_host(sys::Netlink& netlink, int index);

}  // namespace syngate::dataplane
