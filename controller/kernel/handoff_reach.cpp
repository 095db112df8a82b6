#include "kernel/handoff_reach.hpp"

#include <algorithm>
#include <utility>

#include "dataplane/dataplane.hpp"
#include "kernel/maps.hpp"

namespace syngate::kernel {
namespace {

SYNGATE_EMBEDDED_BPF(conntrack)

constexpr std::string_view extending = "extend the hand-off";

sg_ascent ascent_to(const UpperDevice& upper) {
  return {static_cast<std::uint32_t>(upper.lower), upper.vlan.value_or(0)};
}

}  // namespace

void HandoffReach::load_conntrack() {
  if (std::exchange(conntrack_tried_, true)) return;
  try {
    dataplane::BpfObject object(conntrack_object(), "the conntrack lookup");
    object.share_maps_of(gate_.gate_object());
    object.load();
    conntrack_ = std::move(object);
  } catch (const sys::Error&) {
    return;  // Without conntrack there is no NAT, and a later rule for it is an obstacle.
  }
}

void HandoffReach::link_programs() {
  load_conntrack();
  const dataplane::BpfObject& handoff = gate_.handoff_object();
  const int next = handoff.map("sg_next");
  put_entry(next, std::uint32_t{SG_NEXT_HANDOFF}, handoff.program("sg_handoff"), extending);
  if (conntrack_) {
    put_entry(next, std::uint32_t{SG_NEXT_CONNTRACK}, conntrack_->program("sg_ask_conntrack"),
              extending);
  }
  linked_ = true;
}

// A frame is marked for an upper device only while the program is there.
void HandoffReach::follow(const std::vector<UpperDevice>& uppers) {
  if (!linked_) link_programs();
  const dataplane::BpfObject& handoff = gate_.handoff_object();
  const int ascents = handoff.map("sg_ascents");
  std::erase_if(attached_, [&](const auto& entry) {
    const sg_ascent& held = entry.second.ascent;
    const bool stays = std::ranges::any_of(uppers, [&](const UpperDevice& upper) {
      const sg_ascent wanted = ascent_to(upper);
      return upper.device.index == entry.first && wanted.ifindex == held.ifindex &&
             wanted.vlan == held.vlan;
    });
    if (!stays) bpf_map_delete_elem(ascents, &held);
    return !stays;
  });
  for (const UpperDevice& upper : uppers) {
    // TC never sees a packet on a VRF, and VLAN 0 is no more than a priority.
    if (upper.vrf || upper.vlan == 0) continue;
    if (const auto known = attached_.find(upper.device.index); known != attached_.end()) {
      known->second.program.restore();
      continue;
    }
    const sys::Link link{.name = upper.device.name, .index = upper.device.index};
    Attached entry{ascent_to(upper),
                   {handoff.program("sg_handoff_above"), link, dataplane::TcPlace::handoff}};
    put_entry(ascents, entry.ascent, std::uint8_t{1}, extending);
    attached_.emplace(link.index, std::move(entry));
  }
}

}  // namespace syngate::kernel
