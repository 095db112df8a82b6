#include "sys/link.hpp"

#include <fmt/core.h>
#include <linux/rtnetlink.h>
#include <net/if.h>
#include <net/if_arp.h>

#include <algorithm>

#include "sys/error.hpp"
#include "sys/ethtool.hpp"
#include "sys/netlink.hpp"
#include "sys/socket_address.hpp"

namespace syngate::sys {
namespace {

Link parse_link(const nlmsghdr& message) {
  const auto& info = family_header<ifinfomsg>(message);
  const NetlinkAttributes attributes(message, sizeof info);
  Link link{
      .name = std::string(attributes.text(IFLA_IFNAME)),
      .index = info.ifi_index,
      .mac = attributes.get<wire::Mac>(IFLA_ADDRESS).value_or(wire::Mac{}),
      .mtu = attributes.get<std::uint32_t>(IFLA_MTU).value_or(0),
      .ethernet = info.ifi_type == ARPHRD_ETHER,
      .resolves = (info.ifi_flags & (IFF_NOARP | IFF_POINTOPOINT | IFF_LOOPBACK)) == 0,
      .up = (info.ifi_flags & IFF_UP) != 0,
      .carrier = attributes.get<std::uint8_t>(IFLA_CARRIER).value_or(0) != 0,
      .kind = std::string(attributes.nested(IFLA_LINKINFO).text(IFLA_INFO_KIND)),
      .queues = attributes.get<std::uint32_t>(IFLA_NUM_RX_QUEUES).value_or(1),
      .tx_queues = attributes.get<std::uint32_t>(IFLA_NUM_TX_QUEUES).value_or(1),
      .master = attributes.get<int>(IFLA_MASTER).value_or(0),
  };
  const NetlinkAttributes details = attributes.nested(IFLA_LINKINFO).nested(IFLA_INFO_DATA);
  const bool stacked = link.kind == "vlan" || link.kind == "macvlan" || link.kind == "ipvlan";
  if (stacked && !attributes.get<int>(IFLA_LINK_NETNSID)) {
    link.lower = attributes.get<int>(IFLA_LINK).value_or(0);
  }
  if (link.kind == "vlan") link.vlan = details.get<std::uint16_t>(IFLA_VLAN_ID).value_or(0);
  if (link.kind == "vrf") link.vrf_table = details.get<std::uint32_t>(IFLA_VRF_TABLE).value_or(0);
  if (link.kind == "bridge") {
    link.filters_ports = details.get<std::uint32_t>(IFLA_BR_STP_STATE).value_or(0) != 0 ||
                         details.get<std::uint8_t>(IFLA_BR_VLAN_FILTERING).value_or(0) != 0;
  }
  return link;
}

}  // namespace

Links read_links(Netlink& netlink) {
  Links links;
  NetlinkRequest request(RTM_GETLINK, 0, ifinfomsg{});
  mnl_attr_put_u32(request.header(), IFLA_EXT_MASK, RTEXT_FILTER_SKIP_STATS);
  netlink.dump(request, "list the interfaces", [&](const nlmsghdr& message) {
    Link link = parse_link(message);
    links.emplace(link.index, std::move(link));
  });
  return links;
}

const Link* link_named(const Links& links, std::string_view name) {
  const auto found =
      std::ranges::find_if(links, [&](auto& one) { return one.second.name == name; });
  return found != links.end() ? &found->second : nullptr;
}

// The kernel allows no loop among devices.
std::optional<Stacking> stacking(const Links& links, int upper, int index) {
  if (upper == index) return Stacking{};
  const auto above = links.find(upper);
  if (above == links.end()) return std::nullopt;
  const Link& link = above->second;
  if (link.lower != 0) {
    const auto rest = stacking(links, link.lower, index);
    if (!rest) return rest;
    return Stacking{link.vlan != 0 ? link.vlan : rest->vlan, rest->direct && link.vlan != 0};
  }
  if (link.kind != "bridge" && link.kind != "bond") return std::nullopt;
  for (const auto& [port, below] : links) {
    if (below.master != upper) continue;
    if (const auto rest = stacking(links, port, index)) return Stacking{rest->vlan, false};
  }
  return std::nullopt;
}

bool rests_on(const Links& links, int upper, int index) {
  return stacking(links, upper, index).has_value();
}

std::map<std::uint16_t, unsigned> vlans_above(const Links& links, int index) {
  std::map<std::uint16_t, unsigned> mtus;
  for (const auto& [device, link] : links) {
    if (link.vlan != 0 && link.up && rests_on(links, link.lower, index)) mtus[link.vlan] = link.mtu;
  }
  return mtus;
}

Link find_link(const std::string& name) {
  Netlink netlink(NETLINK_ROUTE);
  std::string others;
  for (auto& [index, link] : read_links(netlink)) {
    if (link.name == name) {
      Ethtool(netlink).complete(link);
      return link;
    }
    others += (others.empty() ? "" : ", ") + link.name;
  }
  throw Error(fmt::format("find the interface \"{}\"", name), ENODEV,
              fmt::format("This network namespace has: {}.", others));
}

Link read_link(Netlink& netlink, int index) {
  Link link;
  NetlinkRequest request(RTM_GETLINK, 0, ifinfomsg{.ifi_index = index});
  netlink.request(request, "read the interface's state",
                  [&](const nlmsghdr& message) { link = parse_link(message); });
  return link;
}

void set_mtu(Netlink& netlink, const Link& link, unsigned mtu) {
  NetlinkRequest request(RTM_SETLINK, 0, ifinfomsg{.ifi_index = link.index});
  mnl_attr_put_u32(request.header(), IFLA_MTU, mtu);
  netlink.request(request, fmt::format("set the MTU of {} to {}", link.name, mtu));
}

std::vector<Address> link_addresses(int index) {
  Netlink netlink(NETLINK_ROUTE);
  std::vector<Address> addresses;
  for (const LinkAddress& one : read_addresses(netlink)) {
    if (one.device == index) addresses.push_back(one.address);
  }
  return addresses;
}

std::vector<LinkAddress> read_addresses(Netlink& netlink) {
  std::vector<LinkAddress> addresses;
  NetlinkRequest request(RTM_GETADDR, 0, ifaddrmsg{});
  netlink.dump(request, "list the addresses", [&](const nlmsghdr& message) {
    const auto& info = family_header<ifaddrmsg>(message);
    if ((info.ifa_flags & (IFA_F_TENTATIVE | IFA_F_DADFAILED)) != 0) return;
    // On a point-to-point link IFA_ADDRESS is the peer's.
    const NetlinkAttributes attributes(message, sizeof info);
    auto address = address_from(attributes.bytes(IFA_LOCAL));
    if (!address) address = address_from(attributes.bytes(IFA_ADDRESS));
    const int reluctant = info.ifa_family == AF_INET ? IFA_F_SECONDARY : IFA_F_DEPRECATED;
    if (!address) return;
    addresses.push_back(
        {*address, static_cast<int>(info.ifa_index), (info.ifa_flags & reluctant) != 0});
  });
  return addresses;
}

}  // namespace syngate::sys
