#include "cli/device_checks.hpp"

#include <fmt/core.h>

#include "daemon/translate.hpp"

namespace syngate::cli {
namespace {

using config::Attach;

/// What fits one page together with XDP's headroom and the kernel's bookkeeping.
constexpr unsigned largest_single_page_mtu = 3498;

void check_driver(const config::Config& config, const DeviceFacts& device, Findings& findings) {
  const std::string driver = device.link.driver.empty() ? "the driver" : device.link.driver;
  const std::optional<XdpSupport>& xdp = device.xdp;
  if (config.attach == Attach::tc) {
    findings.ok("driver", "the gate runs at TC, which needs nothing of the driver");
  } else if (!xdp) {
    findings.warning("driver", "this kernel does not say whether " + driver + " has native XDP",
                     "`syngate status` shows the mode once it runs.");
  } else if (!xdp->native && config.attach == Attach::native) {
    findings.problem("driver", driver + " has no native XDP",
                     R"(Attach to the physical device, or set attach = "auto".)");
  } else if (!xdp->native) {
    findings.warning("driver", driver + " has no native XDP, and generic mode is slower",
                     "Attach to the physical device, if there is one below.");
  } else if ((!xdp->redirect || device.link.kind == "bond") && daemon::needs_engine(config)) {
    if (config.attach == Attach::generic)
      return findings.ok("driver", "generic mode suits " + driver);
    findings.problem("driver", driver + " cannot redirect frames to the engine in native mode",
                     R"(Set attach = "generic", or use backend = "kernel".)");
  } else if (config.attach == Attach::generic) {
    findings.warning("driver", driver + " has native XDP, which is faster",
                     R"(Set attach = "auto".)");
  } else {
    findings.ok("driver", fmt::format("{} has native XDP, {} zero-copy", driver,
                                      xdp->zero_copy ? "with" : "without"));
  }
}

void check_queues(const config::Config& config, const DeviceFacts& device, Findings& findings) {
  const sys::Link& link = device.link;
  if (link.tx_queues < link.queues && daemon::needs_engine(config)) {
    findings.problem(
        "queues",
        fmt::format("each of {} receive queues needs a transmit queue, and there are {}",
                    link.queues, link.tx_queues),
        fmt::format("ethtool -L {} tx {}", link.name, link.queues));
  } else if (link.queues > device.cpus && daemon::needs_engine(config)) {
    findings.warning(
        "queues",
        fmt::format("{} receive queues share {} CPUs, and each has a worker", link.queues,
                    device.cpus),
        fmt::format("Before syngate starts: ethtool -L {} combined {}", link.name, device.cpus));
  } else {
    findings.ok("queues",
                fmt::format("{} receive queue(s) on {} CPU(s)", link.queues, device.cpus));
  }
}

void check_mtu(const config::Config& config, const sys::Link& link, Findings& findings) {
  const bool in_driver = config.attach == Attach::automatic || config.attach == Attach::native;
  if (in_driver && link.mtu > largest_single_page_mtu) {
    findings.warning("mtu",
                     fmt::format("an MTU of {} needs a driver with multi-buffer XDP", link.mtu),
                     fmt::format("If native mode is refused: ip link set {} mtu {}", link.name,
                                 largest_single_page_mtu));
  } else {
    findings.ok("mtu", fmt::format("the MTU is {}", link.mtu));
  }
}

void check_offloads(const config::Config& config, const DeviceFacts& device, Findings& findings) {
  const std::size_t before = findings.list.size();
  const auto turn_off = [&](std::string text, std::string_view feature) {
    findings.warning("offloads", std::move(text),
                     fmt::format("ethtool -K {} {} off", device.link.name, feature));
  };
  const bool at_xdp = config.attach != Attach::tc;
  const bool generic = config.attach == Attach::generic ||
                       (config.attach == Attach::automatic && device.xdp && !device.xdp->native);
  if (at_xdp && device.offloads.lro) turn_off("LRO is on, and most drivers then refuse XDP", "lro");
  if (generic && device.link.merges_frames && daemon::needs_engine(config)) {
    turn_off("in generic mode GRO merges segments, and the engine drops those", "gro");
  }
  if (at_xdp && device.offloads.strips_vlan_tags &&
      (!config.vlans.empty() || device.has_vlan_devices)) {
    turn_off("the device strips VLAN tags before XDP can see them", "rxvlan");
  }
  if (findings.list.size() == before) findings.ok("offloads", "none stands in the way");
}

}  // namespace

void check_device(const config::Config& config, const DeviceFacts& device, Findings& findings) {
  check_driver(config, device, findings);
  check_queues(config, device, findings);
  check_mtu(config, device.link, findings);
  check_offloads(config, device, findings);
}

}  // namespace syngate::cli
