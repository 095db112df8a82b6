#include "xsk/binding.hpp"

#include <linux/if_xdp.h>

#include <algorithm>
#include <bit>

#include "syngate/abi/admission.h"

namespace syngate::xsk {
namespace {

constexpr std::size_t kernel_headroom = 256;  // XDP_PACKET_HEADROOM

constexpr std::uint32_t least_rx_chunks = 4096;

}  // namespace

std::size_t mtu_in_one_chunk(std::size_t chunk_size) {
  return chunk_size - kernel_headroom - sizeof(sg_admission) - link_overhead;
}

Binding plan_binding(const sys::Link& link, bool zero_copy_wanted) {
  // Frames of several chunks are corrupted by i40e and ice.
  const bool zero_copy = zero_copy_wanted && link.mtu <= largest_zero_copy_mtu;
  // In that mode the NIC holds a chunk for each place of its ring, and the worker needs as many.
  Binding plan{!zero_copy && link.mtu <= mtu_in_one_chunk(2048) ? 2048U : 4096U,
               std::max(least_rx_chunks, zero_copy ? std::bit_ceil(2 * link.rx_ring) : 0),
               link.tx_queues};
  if (zero_copy) plan.modes.push_back(XDP_ZEROCOPY);
  plan.modes.push_back(XDP_COPY | use_several_chunks);
  if (link.mtu <= mtu_in_one_chunk(plan.chunk_size)) plan.modes.push_back(XDP_COPY);
  return plan;
}

}  // namespace syngate::xsk
