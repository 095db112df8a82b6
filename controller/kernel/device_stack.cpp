#include "kernel/device_stack.hpp"

#include <linux/rtnetlink.h>

#include <map>

#include "sys/link.hpp"
#include "sys/netlink.hpp"

namespace syngate::kernel {
namespace {

struct Node {
  std::string name;
  std::string kind;
  int master = 0;
  int vlan_parent = 0;
  std::uint16_t vlan = 0;

  [[nodiscard]] bool is_tunnel() const {
    return kind == "ipip" || kind == "sit" || kind == "ip6tnl" || kind == "gre" || kind == "ip6gre";
  }
  /// Its ports' frames reach IP as its own.
  [[nodiscard]] bool takes_over() const {
    return kind == "bridge" || kind == "bond" || kind == "team";
  }
};
using Nodes = std::map<int, Node>;

Nodes read_nodes() {
  Nodes nodes;
  sys::NetlinkRequest request(RTM_GETLINK, 0, ifinfomsg{});
  sys::Netlink(NETLINK_ROUTE).dump(request, "list the interfaces", [&](const nlmsghdr& message) {
    const sys::NetlinkAttributes attributes(message, sizeof(ifinfomsg));
    const sys::NetlinkAttributes info = attributes.nested(IFLA_LINKINFO);
    Node& node = nodes[sys::family_header<ifinfomsg>(message).ifi_index];
    node = {std::string(attributes.text(IFLA_IFNAME)), std::string(info.text(IFLA_INFO_KIND)),
            attributes.get<int>(IFLA_MASTER).value_or(0)};
    if (node.kind != "vlan" || attributes.get<int>(IFLA_LINK_NETNSID)) return;
    node.vlan_parent = attributes.get<int>(IFLA_LINK).value_or(0);
    node.vlan = info.nested(IFLA_INFO_DATA).get<std::uint16_t>(IFLA_VLAN_ID).value_or(0);
  });
  return nodes;
}

// The kernel refuses loops among devices, and stacks of more than eight.
void descend(const Nodes& nodes, int index, firewall::Path& path) {
  for (const auto& [lower, node] : nodes) {
    if (node.master != index && nodes.at(index).vlan_parent != lower) continue;
    path.names.push_back(node.name);
    path.bridged |= node.kind == "bridge";
    descend(nodes, lower, path);
  }
}

void ascend(const Nodes& nodes, int index, firewall::Path path, DeviceStack& stack) {
  const Node& node = nodes.at(index);
  path.device = {node.name, index};
  path.names.push_back(node.name);
  path.bridged |= node.kind == "bridge";
  const auto master = nodes.find(node.master);
  const bool taken = master != nodes.end() && master->second.takes_over();
  if (!taken) stack.paths.push_back(path);
  if (taken || (master != nodes.end() && master->second.kind == "vrf")) {
    stack.uppers.push_back({{master->second.name, node.master}, index, std::nullopt, !taken});
    ascend(nodes, node.master, path, stack);
  }
  for (const auto& [upper, above] : nodes) {
    if (above.vlan_parent != index) continue;
    stack.uppers.push_back({{above.name, upper}, index, above.vlan});
    ascend(nodes, upper, path, stack);
  }
}

}  // namespace

DeviceStack DeviceStack::above(const std::vector<int>& indices, bool tunnels) {
  const Nodes nodes = read_nodes();
  DeviceStack stack;
  for (const int index : indices) {
    if (!nodes.contains(index)) continue;
    stack.interfaces.push_back(index);
    firewall::Path below;
    descend(nodes, index, below);
    ascend(nodes, index, below, stack);
  }
  for (const UpperDevice& upper : stack.uppers) {
    if (!upper.vrf) continue;
    if (stack.paths.size() == 2) stack.only_vrf = upper.device.name;  // The port's and the VRF's.
    for (const int device : {upper.lower, upper.device.index}) {
      for (const Address& address : sys::link_addresses(device)) {
        stack.vrfs[address] = upper.device.name;
      }
    }
  }
  for (const auto& [index, node] : nodes) {
    if (!tunnels || !node.is_tunnel()) continue;
    stack.paths.push_back({{node.name, index}, {node.name}});
    stack.has_tunnel_device = true;
  }
  return stack;
}

std::string DeviceStack::vrf_of(const Address& address) const {
  const auto found = vrfs.find(address);
  return found == vrfs.end() ? only_vrf : found->second;
}

}  // namespace syngate::kernel
