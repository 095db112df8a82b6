#include "dataplane/host.hpp"

#include <linux/rtnetlink.h>

#include <algorithm>
#include <set>

#include "dataplane/convert.hpp"
#include "sys/error.hpp"
#include "sys/link.hpp"
#include "sys/socket_address.hpp"

namespace syngate::dataplane {
namespace {

/// Each costs a kernel service a probe every second. The gate finds any more by their routes.
constexpr std::size_t most_other_addresses = 64;

/// The index of the VRF that a device is or is in, or 0.
int vrf_of(const sys::Links& links, int device) {
  for (auto at = links.find(device); at != links.end(); at = links.find(at->second.master)) {
    if (at->second.vrf_table != 0) return at->first;
  }
  return 0;
}

// Linux accepts a packet for any of its addresses on any device of the same VRF.
std::vector<Address> accepted_addresses(sys::Netlink& netlink, const sys::Links& links, int index) {
  std::vector<Address> near;
  std::vector<Address> others;
  for (const auto& [address, device, reluctant] : sys::read_addresses(netlink)) {
    if (sys::rests_on(links, device, index)) {
      near.push_back(address);
    } else if (!is_loopback(address) && !is_link_local(address) &&
               vrf_of(links, device) == vrf_of(links, index) &&
               others.size() < most_other_addresses) {
      others.push_back(address);
    }
  }
  append_new(near, others);
  return near;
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

void append_new(std::vector<Address>& addresses, const std::vector<Address>& more) {
  std::set<Address> known(addresses.begin(), addresses.end());
  std::ranges::copy_if(more, std::back_inserter(addresses),
                       [&](const Address& address) { return known.insert(address).second; });
}

HostFacts read_host(sys::Netlink& netlink, const sys::Links& links, int index) {
  if (!links.contains(index)) throw sys::Error("follow the interface", ENODEV);
  const sys::Link& interface = links.at(index);
  HostFacts host{.mtu = interface.mtu,
                 .addresses = accepted_addresses(netlink, links, index),
                 .mac = interface.mac,
                 .vlans = sys::vlans_above(links, index),
                 .own_vlan = interface.vlan};
  for (const auto& [device, link] : links) {
    if (device == index) continue;
    if (sys::rests_on(links, device, index) || link.master == index)
      host.other_macs.push_back(link.mac);
  }
  sys::NetlinkRequest request(RTM_GETADDR, 0, ifaddrmsg{.ifa_family = AF_INET});
  netlink.dump(request, "list the subnets", [&](const nlmsghdr& message) {
    const auto& info = sys::family_header<ifaddrmsg>(message);
    if (!sys::rests_on(links, static_cast<int>(info.ifa_index), index)) return;
    add_broadcasts(sys::NetlinkAttributes(message, sizeof info), info.ifa_prefixlen, host);
  });
  return host;
}

}  // namespace syngate::dataplane
