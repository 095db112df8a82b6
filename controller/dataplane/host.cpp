#include "dataplane/host.hpp"

#include <linux/rtnetlink.h>

#include "dataplane/convert.hpp"
#include "sys/error.hpp"
#include "sys/link.hpp"
#include "sys/socket_address.hpp"

namespace syngate::dataplane {
namespace {

/// Its own addresses are served, and those of the VLAN devices on it.
bool lends_addresses(const sys::Links& links, int device, int index) {
  while (device != index && links.contains(device) && links.at(device).vlan != 0) {
    device = links.at(device).lower;
  }
  return device == index;
}

// A /31 or /32 has no broadcast address (RFC 3021).
void add_broadcasts(const sys::NetlinkAttributes& attributes, unsigned length, HostFacts& host) {
  if (const auto given = sys::address_from(attributes.bytes(IFA_BROADCAST))) {
    host.broadcasts.push_back(*given);
  }
  const auto subnet = sys::address_from(attributes.bytes(IFA_ADDRESS));
  if (!subnet || length >= 31) return;
  const __u32 last = v4_word_of(*subnet) | htonl(~__u32{0} >> length);
  host.broadcasts.push_back(Address::v4(&last));
}

}  // namespace

HostFacts read_host(sys::Netlink& netlink, int index) {
  const sys::Links links = sys::read_links(netlink);
  if (!links.contains(index)) throw sys::Error("follow the interface", ENODEV);
  const sys::Link& interface = links.at(index);
  HostFacts host{.mtu = interface.mtu,
                 .addresses = sys::link_addresses(netlink, index),
                 .mac = interface.mac,
                 .vlans = sys::vlans_above(links, index),
                 .own_vlan = interface.vlan};
  for (const auto& [device, link] : links) {
    if (device == index) continue;
    if (sys::rests_on(links, device, index) || link.master == index)
      host.other_macs.push_back(link.mac);
    if (!lends_addresses(links, device, index)) continue;
    const auto more = sys::link_addresses(netlink, device);
    host.addresses.insert(host.addresses.end(), more.begin(), more.end());
  }
  sys::NetlinkRequest request(RTM_GETADDR, 0, ifaddrmsg{.ifa_family = AF_INET});
  netlink.dump(request, "list the subnets", [&](const nlmsghdr& message) {
    const auto& info = sys::family_header<ifaddrmsg>(message);
    if (!lends_addresses(links, static_cast<int>(info.ifa_index), index)) return;
    add_broadcasts(sys::NetlinkAttributes(message, sizeof info), info.ifa_prefixlen, host);
  });
  return host;
}

}  // namespace syngate::dataplane
