#include "dataplane/placement.hpp"

#include <fmt/core.h>
#include <unistd.h>

#include <algorithm>

#include "dataplane/drivers.hpp"
#include "syngate/abi/device.h"

namespace syngate::dataplane {
namespace {

using enum Obstacle::Kind;
using Verdict = std::optional<Obstacle>;

constexpr std::array tag_offloads{sys::offload::strip_tag, sys::offload::strip_service_tag};

unsigned page_size() { return static_cast<unsigned>(getpagesize()); }

Driver driver_of(const Device& device) { return driver_named(device.link.driver); }

std::string name_of(const Device& device) {
  const sys::Link& link = device.link;
  return link.driver.empty() ? link.name : fmt::format("{} ({})", link.name, link.driver);
}

/// `hook` is the device whose MTU the operator sets, which for a bond's port is the bond.
std::string lower_mtu_remedy(const Device& nic, const Device& hook) {
  return fmt::format("If the network allows a smaller MTU, run: ip link set {} mtu {}",
                     hook.link.name, driver_of(nic).one_buffer_mtu);
}

Verdict against_driver(const Device& nic) {
  if (driver_of(nic).has(no_native_xdp) || (nic.xdp && !nic.xdp->native)) {
    return Obstacle{absent, name_of(nic) + " has no native XDP"};
  }
  const sys::Offload merging = nic.offload(sys::offload::hardware_gro);
  if (driver_of(nic).has(unfinished_outside_native) && merging.on && merging.fixed) {
    return Obstacle{absent,
                    name_of(nic) + " has no native XDP, since its host has fixed its offloads"};
  }
  return {};
}

Verdict against_mtu(const Device& nic, const Device& hook) {
  const Driver driver = driver_of(nic);
  if (nic.link.mtu <= driver.one_buffer_mtu) return {};
  const bool drops = drops_frames_under_xdp(nic);
  if (!drops && !driver.has(splits_headers)) {
    if (!nic.xdp || !nic.xdp->native || nic.xdp->several_buffers || nic.link.mtu < page_size())
      return {};
    return Obstacle{absent,
                    fmt::format("{} has no native XDP at an MTU of {}", name_of(nic), nic.link.mtu),
                    lower_mtu_remedy(nic, hook)};
  }
  return Obstacle{harmful,
                  fmt::format("at an MTU of {}, {} {}", nic.link.mtu, name_of(nic),
                              drops ? "drops long frames under XDP on this kernel"
                                    : "keeps a frame's headers where XDP cannot read them"),
                  lower_mtu_remedy(nic, hook)};
}

// A veth pair suits XDP only when it has been made to act like a wire.
Verdict against_copying(const Device& nic, bool tagged) {
  if (!driver_of(nic).has(copies_for_xdp)) return {};
  if (nic.link.kind == "veth" && nic.xdp && !nic.xdp->transmit) {
    return Obstacle{unsuited, fmt::format("the peer of {} would drop the gate's XDP replies, "
                                          "since its GRO is off",
                                          name_of(nic))};
  }
  if (tagged) return Obstacle{unsuited, name_of(nic) + " may hide VLAN tags from XDP"};
  if (nic.link.kind == "veth" && !nic.offload(sys::offload::tso).on) return {};
  return Obstacle{unsuited,
                  name_of(nic) + " would copy every frame for XDP, and lose its offloads"};
}

Verdict against_tags(const Device& nic, bool tagged) {
  const bool hidden = std::ranges::any_of(tag_offloads, [&](std::string_view name) {
    return nic.offload(name).on && nic.offload(name).fixed;
  });
  if (!tagged || !hidden) return {};
  return Obstacle{unsuited, name_of(nic) + " always strips VLAN tags before XDP can see them"};
}

Verdict against_other_program(const Device& device) {
  if (device.other_program.empty()) return {};
  return Obstacle{harmful, device.link.name + " has the XDP program " + device.other_program,
                  "Stop that program's owner, or set attach = \"tc\"."};
}

void keep_worse(Verdict& worst, Verdict other) {
  if (other && (!worst || other->kind > worst->kind)) worst = std::move(other);
}

/// The NICs that run a program attached to `hook`: a bond passes it on to its ports.
std::vector<const Device*> nics_of(const Device& hook) {
  std::vector<const Device*> nics = hook.all();
  if (hook.link.kind == "bond") std::erase(nics, &hook);
  return nics;
}

Verdict against_hook(const Device& hook, bool tagged) {
  const std::string& kind = hook.link.kind;
  if (kind == "bond" ? hook.below.empty() : !hook.below.empty() || kind == "bridge") {
    return Obstacle{absent, name_of(hook) + " has no native XDP"};
  }
  Verdict worst = against_other_program(hook);
  keep_worse(worst, against_driver(hook));
  for (const Device* const nic : nics_of(hook)) {
    keep_worse(worst, against_driver(*nic));
    keep_worse(worst, against_mtu(*nic, hook));
    keep_worse(worst, against_copying(*nic, tagged));
    keep_worse(worst, against_tags(*nic, tagged));
  }
  return worst;
}

// XDP on the NICs would miss the frames of guests, and see those that the bridge blocks or retags.
Verdict against_bridge(const Device& bridge) {
  if (bridge.link.kind != "bridge") return {};
  const auto is_nic = [](const Device& port) {
    return port.link.kind.empty() || port.link.kind == "bond";
  };
  if (bridge.link.filters_ports) {
    return Obstacle{harmful, bridge.link.name + " filters its ports by STP or by VLAN"};
  }
  if (std::ranges::all_of(bridge.below, is_nic)) return {};
  return Obstacle{harmful, bridge.link.name + " has ports that are not NICs"};
}

/// Where a native program sees all of the interface's frames.
std::vector<const Device*> native_hooks(const Device& interface) {
  if (interface.below.empty() || (interface.link.kind != "bridge" && interface.link.vlan == 0)) {
    return {&interface};
  }
  std::vector<const Device*> hooks;
  hooks.reserve(interface.below.size());
  for (const Device& lower : interface.below) hooks.push_back(&lower);
  return hooks;
}

void stop_if_on(const Device& nic, std::string_view name, std::string_view reason,
                std::vector<OffloadToStop>& list) {
  if (nic.offload(name).on && !nic.offload(name).fixed) list.push_back({nic.link, name, reason});
}

void show_tags(const Device& nic, Placement& placement) {
  for (const std::string_view name : tag_offloads) {
    stop_if_on(nic, name, "XDP cannot see a VLAN tag that the NIC has stripped",
               placement.after_attaching);
  }
}

Placement at_tc(const Topology& topology, Verdict obstacle) {
  const sys::Link& link = topology.interface.link;
  return {AttachMode::tc, {link}, {{link.index, 0}}, std::move(obstacle)};
}

Placement in_generic_mode(const Topology& topology) {
  const Device& interface = topology.interface;
  const Driver driver = driver_of(interface);
  const bool virtual_device = !interface.link.kind.empty();
  std::uint32_t word = SG_DEVICE_GENERIC;
  if (virtual_device || driver.has(unfinished_checksums) || driver.has(unfinished_outside_native)) {
    word |= SG_DEVICE_UNFINISHED;  // GRO on a lower device leaves such checksums too.
  }
  Placement placement{AttachMode::generic, {interface.link}, {{interface.link.index, word}}};
  if (topology.tagged && virtual_device) {
    placement.obstacle = {unsuited, name_of(interface) + " may hide VLAN tags from XDP"};
  } else if (topology.tagged) {
    placement.obstacle = against_tags(interface, true);
    show_tags(interface, placement);
  }
  keep_worse(placement.obstacle, against_other_program(interface));
  return placement;
}

std::optional<SocketTerms> socket_terms(const Device& interface) {
  const Driver driver = driver_of(interface);
  if (!interface.below.empty() || driver.has(no_af_xdp) ||
      (interface.xdp && !interface.xdp->redirect)) {
    return std::nullopt;
  }
  return SocketTerms{interface.link, driver.has(zero_copy)};
}

Placement in_native_mode(const Topology& topology) {
  const Device& interface = topology.interface;
  const bool tagged = topology.tagged || interface.link.vlan != 0;
  Placement placement{.mode = AttachMode::native,
                      .words = {{interface.link.index, 0}},
                      .obstacle = against_bridge(interface),
                      .sockets = socket_terms(interface)};
  for (const Device* const hook : native_hooks(interface)) {
    placement.hooks.push_back(hook->link);
    keep_worse(placement.obstacle, against_hook(*hook, tagged));
    for (const Device* const nic : nics_of(*hook)) {
      std::uint32_t& word = placement.words[nic->link.index];
      if (nic != &interface) {
        word = SG_DEVICE_BELOW | std::uint32_t{interface.link.vlan} << SG_DEVICE_VLAN_SHIFT;
      }
      if (driver_of(*nic).has(unfinished_checksums)) word |= SG_DEVICE_UNFINISHED;
      if (driver_of(*nic).has(refuses_lro) || nic->xdp) {
        stop_if_on(*nic, sys::offload::lro, "the driver has no XDP with it",
                   placement.before_attaching);
      }
      if (tagged) show_tags(*nic, placement);
    }
  }
  return placement;
}

// Where the kernel does not say what a veth end's peer takes, the replies could vanish unseen.
Verdict against_unknown_peer(const Device& interface) {
  for (const Device* const device : interface.all()) {
    if (device->link.kind != "veth" || device->xdp) continue;
    return Obstacle{unsuited,
                    "the peer of " + name_of(*device) + " may drop the gate's XDP replies"};
  }
  return {};
}

}  // namespace

Placement place(const Topology& topology, AttachMode wanted) {
  if (wanted == AttachMode::tc) return at_tc(topology, {});
  if (wanted == AttachMode::generic) return in_generic_mode(topology);
  Placement native = in_native_mode(topology);
  if (wanted == AttachMode::automatic) {
    keep_worse(native.obstacle, against_unknown_peer(topology.interface));
  }
  const bool gives_way =
      native.obstacle && (wanted == AttachMode::automatic || native.obstacle->kind == harmful);
  return gives_way ? at_tc(topology, std::move(native.obstacle)) : native;
}

bool drops_frames_under_xdp(const Device& nic) {
  return driver_of(nic).has(drops_long_frames) && nic.link.mtu > driver_of(nic).one_buffer_mtu &&
         !(nic.xdp && nic.xdp->several_buffers);
}

Obstacle refusal(const Device& device, std::string_view words) {
  Obstacle obstacle{absent, fmt::format("{} refused native XDP: {}", name_of(device), words)};
  const auto mentions = [&](std::string_view word) { return words.find(word) != words.npos; };
  if (mentions("not support") && !mentions("MTU")) return obstacle;
  for (const Device* const nic : nics_of(device)) {
    const sys::Link& link = nic->link;
    if (link.kind == "veth" && mentions("queues")) {
      obstacle.remedy = fmt::format("For its peer, run: ethtool -L PEER tx {}", link.queues);
    } else if (link.mtu > driver_of(*nic).one_buffer_mtu) {
      obstacle.remedy = lower_mtu_remedy(*nic, device);
    } else if (driver_of(*nic).has(needs_spare_queues) && link.queues > 1) {
      obstacle.remedy =
          "XDP needs half of the queues. Run: " + set_queues_command(link, link.queues / 2);
    }
  }
  return obstacle;
}

std::string set_queues_command(const sys::Link& link, unsigned count) {
  return link.channels == sys::Link::Channels::separate
             ? fmt::format("ethtool -L {0} rx {1} tx {1}", link.name, count)
             : fmt::format("ethtool -L {} combined {}", link.name, count);
}

}  // namespace syngate::dataplane
