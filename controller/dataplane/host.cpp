#include "dataplane/host.hpp"

#include <linux/rtnetlink.h>

#include <map>

#include "dataplane/convert.hpp"
#include "sys/link.hpp"
#include "sys/socket_address.hpp"

namespace syngate::dataplane {
namespace {

/// Each VLAN device's lower interface.
using VlanParents = std::map<int, int>;

VlanParents read_vlan_parents(sys::Netlink& netlink) {
  VlanParents parents;
  sys::NetlinkRequest request(RTM_GETLINK, 0, ifinfomsg{});
  netlink.dump(request, "list the interfaces", [&](const nlmsghdr& message) {
    const sys::NetlinkAttributes attributes(message, sizeof(ifinfomsg));
    if (attributes.nested(IFLA_LINKINFO).text(IFLA_INFO_KIND) != "vlan") return;
    if (attributes.get<int>(IFLA_LINK_NETNSID)) return;
    parents[sys::family_header<ifinfomsg>(message).ifi_index] =
        attributes.get<int>(IFLA_LINK).value_or(0);
  });
  return parents;
}

bool rests_on(const VlanParents& parents, int device, int index) {
  while (device != index && parents.contains(device)) device = parents.at(device);
  return device == index;
}

// A /31 or /32 has no broadcast address (RFC 3021).
void add_broadcasts(const sys::NetlinkAttributes& attributes, unsigned length, Host& host) {
  if (const auto given = sys::address_from(attributes.bytes(IFA_BROADCAST))) {
    host.broadcasts.push_back(*given);
  }
  const auto subnet = sys::address_from(attributes.bytes(IFA_ADDRESS));
  if (!subnet || length >= 31) return;
  const __u32 last = v4_word_of(*subnet) | htonl(~__u32{0} >> length);
  host.broadcasts.push_back(Address::v4(&last));
}

}  // namespace

Host read_host(sys::Netlink& netlink, int index) {
  Host host{.mtu = sys::read_link(netlink, index).mtu};
  const VlanParents parents = read_vlan_parents(netlink);
  host.addresses = sys::link_addresses(netlink, index);
  for (const auto& [device, parent] : parents) {
    if (!rests_on(parents, parent, index)) continue;
    const auto more = sys::link_addresses(netlink, device);
    host.addresses.insert(host.addresses.end(), more.begin(), more.end());
  }
  sys::NetlinkRequest request(RTM_GETADDR, 0, ifaddrmsg{.ifa_family = AF_INET});
  netlink.dump(request, "list the subnets", [&](const nlmsghdr& message) {
    const auto& info = sys::family_header<ifaddrmsg>(message);
    if (!rests_on(parents, static_cast<int>(info.ifa_index), index)) return;
    add_broadcasts(sys::NetlinkAttributes(message, sizeof info), info.ifa_prefixlen, host);
  });
  return host;
}

}  // namespace syngate::dataplane
