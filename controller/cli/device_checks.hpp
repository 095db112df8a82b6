// What `doctor` makes of a device's driver, queues, MTU and offloads. It reads nothing itself.
#pragma once

#include <optional>

#include "cli/findings.hpp"
#include "cli/probes.hpp"
#include "config/config.hpp"

namespace syngate::cli {

struct DeviceFacts {
  sys::Link link;
  std::optional<XdpSupport> xdp;
  Offloads offloads;
  unsigned cpus = 1;
  bool has_vlan_devices = false;
};

void check_device(const config::Config& config, const DeviceFacts& device, Findings& findings);

}  // namespace syngate::cli
