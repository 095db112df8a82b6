// An interface and the devices below it, as far as they decide where the gate can run.
#pragma once

#include <optional>
#include <set>
#include <string>
#include <vector>

#include "sys/ethtool.hpp"
#include "sys/link.hpp"

namespace syngate::dataplane {

struct Device {
  sys::Link link;
  std::optional<sys::XdpSupport> xdp;
  sys::Offloads offloads;
  std::string other_program;  ///< Names an XDP program that is not this gate.
  bool has_gate = false;      ///< Its XDP program is this gate.
  /// The ports of a bond or bridge, or the device under a VLAN.
  std::vector<Device> below;

  [[nodiscard]] sys::Offload offload(std::string_view name) const {
    const auto found = offloads.find(name);
    return found != offloads.end() ? found->second : sys::Offload{};
  }
  /// This device and all below it, upper ones first.
  [[nodiscard]] std::vector<const Device*> all() const;
};

struct Topology {
  Device interface;
  bool tagged = false;  ///< It serves VLANs, so the gate has to see their tags.
  unsigned cpus = 1;
};

/// `ours` are the devices whose XDP program is this gate. Throws sys::Error, with ENODEV if the
/// interface is gone.
Topology read_topology(sys::Netlink& netlink, int index, bool vlans_listed,
                       const std::set<int>& ours = {});

/// One worker for each receive queue. Below a bond, bridge or VLAN, no more than there are CPUs.
unsigned worker_count(const Topology& topology);
/// The most that one of them needs.
unsigned worker_count(const std::vector<std::string>& interfaces);

}  // namespace syngate::dataplane
