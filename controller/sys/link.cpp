#include "sys/link.hpp"

#include <fmt/core.h>
#include <linux/ethtool.h>
#include <linux/rtnetlink.h>
#include <linux/sockios.h>
#include <net/if.h>
#include <net/if_arp.h>
#include <sys/ioctl.h>

#include "sys/error.hpp"
#include "sys/fd.hpp"
#include "sys/netlink.hpp"
#include "sys/socket_address.hpp"

namespace syngate::sys {
namespace {

Link parse_link(const nlmsghdr& message) {
  const auto& info = family_header<ifinfomsg>(message);
  const NetlinkAttributes attributes(message, sizeof info);
  return {
      .name = std::string(attributes.text(IFLA_IFNAME)),
      .index = info.ifi_index,
      .mac = attributes.get<wire::Mac>(IFLA_ADDRESS).value_or(wire::Mac{}),
      .mtu = attributes.get<std::uint32_t>(IFLA_MTU).value_or(0),
      .ethernet = info.ifi_type == ARPHRD_ETHER,
      .up = (info.ifi_flags & IFF_UP) != 0,
      .carrier = attributes.get<std::uint8_t>(IFLA_CARRIER).value_or(0) != 0,
      .kind = std::string(attributes.nested(IFLA_LINKINFO).text(IFLA_INFO_KIND)),
      .queues = attributes.get<std::uint32_t>(IFLA_NUM_RX_QUEUES).value_or(1),
      .tx_queues = attributes.get<std::uint32_t>(IFLA_NUM_TX_QUEUES).value_or(1),
  };
}

void ask_driver(Link& link) {
  const auto ask = [&](void* command) { return ask_ethtool(link, command); };
  ethtool_drvinfo driver{.cmd = ETHTOOL_GDRVINFO};
  if (ask(&driver)) link.driver = driver.driver;
  ethtool_value gro{.cmd = ETHTOOL_GGRO};
  link.merges_frames = ask(&gro) && gro.data != 0;
  ethtool_channels channels{.cmd = ETHTOOL_GCHANNELS};
  if (ask(&channels) && channels.combined_count + channels.rx_count > 0) {
    link.queues = channels.combined_count + channels.rx_count;
    link.tx_queues = channels.combined_count + channels.tx_count;
  }
}

}  // namespace

bool ask_ethtool(const Link& link, void* command) {
  const Fd socket(check(::socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0), "open a socket"));
  ifreq request{};
  link.name.copy(request.ifr_name, IFNAMSIZ - 1);
  request.ifr_data = static_cast<char*>(command);
  return ioctl(socket.get(), SIOCETHTOOL, &request) == 0;
}

Link find_link(const std::string& name) {
  std::optional<Link> found;
  std::string others;
  NetlinkRequest request(RTM_GETLINK, 0, ifinfomsg{});
  Netlink(NETLINK_ROUTE).dump(request, "list the interfaces", [&](const nlmsghdr& message) {
    const Link link = parse_link(message);
    if (link.name == name) found = link;
    others += (others.empty() ? "" : ", ") + link.name;
  });
  if (!found) {
    throw Error(fmt::format("find the interface \"{}\"", name), ENODEV,
                fmt::format("This network namespace has: {}.", others));
  }
  ask_driver(*found);
  return *found;
}

Link read_link(Netlink& netlink, int index) {
  Link link;
  NetlinkRequest request(RTM_GETLINK, 0, ifinfomsg{.ifi_index = index});
  netlink.request(request, "read the interface's state",
                  [&](const nlmsghdr& message) { link = parse_link(message); });
  return link;
}

std::vector<Address> link_addresses(int index) {
  Netlink netlink(NETLINK_ROUTE);
  return link_addresses(netlink, index);
}

std::vector<Address> link_addresses(Netlink& netlink, int index) {
  std::vector<Address> addresses;
  for (const LinkAddress& one : read_addresses(netlink, index)) addresses.push_back(one.address);
  return addresses;
}

std::vector<LinkAddress> read_addresses(Netlink& netlink, int index) {
  std::vector<LinkAddress> addresses;
  NetlinkRequest request(RTM_GETADDR, 0, ifaddrmsg{});
  netlink.dump(request, "list the addresses", [&](const nlmsghdr& message) {
    const auto& info = family_header<ifaddrmsg>(message);
    if (static_cast<int>(info.ifa_index) != index) return;
    if ((info.ifa_flags & (IFA_F_TENTATIVE | IFA_F_DADFAILED)) != 0) return;
    // On a point-to-point link IFA_ADDRESS is the peer's.
    const NetlinkAttributes attributes(message, sizeof info);
    auto address = address_from(attributes.bytes(IFA_LOCAL));
    if (!address) address = address_from(attributes.bytes(IFA_ADDRESS));
    const int reluctant = info.ifa_family == AF_INET ? IFA_F_SECONDARY : IFA_F_DEPRECATED;
    if (address) addresses.push_back({*address, (info.ifa_flags & reluctant) != 0});
  });
  return addresses;
}

}  // namespace syngate::sys
