#include "dataplane/topology.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <thread>

#include "dataplane/attachment.hpp"
#include "sys/error.hpp"
#include "sys/netlink.hpp"

namespace syngate::dataplane {
namespace {

bool has_ports(const sys::Link& link) { return link.kind == "bond" || link.kind == "bridge"; }

class Reader {
 public:
  Reader(const sys::Netlink& netlink, const sys::Links& links, const std::set<int>& ours)
      : ethtool_(netlink), links_(links), ours_(ours) {}

  [[nodiscard]] Device read(const sys::Link& link) const {
    Device device{.link = link, .xdp = sys::xdp_support(link), .offloads = ethtool_.offloads(link)};
    ethtool_.complete(device.link);
    device.has_gate = ours_.contains(link.index);
    if (const auto program = xdp_program(link); program && !device.has_gate) {
      device.other_program = fmt::format("\"{}\" (id {})", program->name, program->id);
    }
    for (const auto& [index, other] : links_) {
      if (index != link.lower && !(has_ports(link) && other.master == link.index)) continue;
      // A bridge may have thousands of guests' ports, which have nothing to tell.
      const bool guests = link.kind == "bridge" && (other.kind == "veth" || other.kind == "tun");
      device.below.push_back(guests ? Device{.link = other} : read(other));
    }
    return device;
  }

 private:
  sys::Ethtool ethtool_;
  const sys::Links& links_;
  const std::set<int>& ours_;
};

}  // namespace

std::vector<const Device*> Device::all() const {
  std::vector<const Device*> devices{this};
  for (const Device& lower : below) std::ranges::copy(lower.all(), std::back_inserter(devices));
  return devices;
}

Topology read_topology(sys::Netlink& netlink, int index, bool vlans_listed,
                       const std::set<int>& ours) {
  const sys::Links links = sys::read_links(netlink);
  if (!links.contains(index)) throw sys::Error("follow the interface", ENODEV);
  return {.interface = Reader(netlink, links, ours).read(links.at(index)),
          .tagged = vlans_listed || !sys::vlans_above(links, index).empty(),
          .cpus = std::max(std::thread::hardware_concurrency(), 1U)};
}

unsigned worker_count(const Topology& topology) {
  const Device& interface = topology.interface;
  if (interface.below.empty() && !has_ports(interface.link)) return interface.link.queues;
  unsigned queues = 0;
  for (const Device* const device : interface.all()) {
    if (device->below.empty()) queues += device->link.queues;
  }
  return std::min(queues, topology.cpus);
}

unsigned worker_count(const std::vector<std::string>& interfaces) {
  sys::Netlink netlink(NETLINK_ROUTE);
  unsigned most = 1;
  for (const std::string& name : interfaces) {
    most = std::max(most, worker_count(read_topology(netlink, sys::find_link(name).index, false)));
  }
  return most;
}

}  // namespace syngate::dataplane
