#include "xsk/binding.hpp"

#include <linux/if_xdp.h>

#include "syngate/abi/admission.h"

namespace syngate::xsk {
namespace {

constexpr std::size_t kernel_headroom = 256;  // XDP_PACKET_HEADROOM

// In zero-copy mode the host's own traffic uses our chunks too, so a doubt is enough to avoid it.
bool suits_zero_copy(const sys::Link& link) {
  // veth has none. virtio_net has no headroom for an XDP_TX frame, and so drops every reply.
  if (link.kind == "veth" || link.driver == "virtio_net") return false;
  // Frames of several chunks are corrupted by i40e and ice.
  return link.mtu <= largest_zero_copy_mtu;
}

}  // namespace

std::size_t mtu_in_one_chunk(std::size_t chunk_size) {
  return chunk_size - kernel_headroom - sizeof(sg_admission) - link_overhead;
}

Binding plan_binding(const sys::Link& link, bool zero_copy_wanted) {
  const bool zero_copy = zero_copy_wanted && suits_zero_copy(link);
  Binding plan{!zero_copy && link.mtu <= mtu_in_one_chunk(2048) ? 2048U : 4096U};
  if (zero_copy) plan.modes.push_back(XDP_ZEROCOPY);
  plan.modes.push_back(XDP_COPY | use_several_chunks);
  if (link.mtu <= mtu_in_one_chunk(plan.chunk_size)) plan.modes.push_back(XDP_COPY);
  return plan;
}

}  // namespace syngate::xsk
