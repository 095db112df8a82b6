/* Where the host's firewall stands in the way of a stateless handshake. */
#ifndef SYNGATE_BPF_KERNEL_FIREWALL_H
#define SYNGATE_BPF_KERNEL_FIREWALL_H

#include "kernel/shared_maps.h"
#include "lookup.h"
#include "syngate/abi/firewall.h"
#include "syngate/abi/kernel.h"

struct {
  __uint(type, BPF_MAP_TYPE_ARRAY);
  __uint(max_entries, 1);
  __type(key, __u32);
  __type(value, struct sg_firewall_ports);
} sg_fw_ports SEC(".maps");

struct {
  __uint(type, BPF_MAP_TYPE_HASH);
  __uint(map_flags, BPF_F_NO_PREALLOC);
  __uint(max_entries, 2 * SG_FIREWALL_ENDPOINTS); /* New entries come before old ones go. */
  __type(key, struct sg_kernel_endpoint);
  __type(value, __u8);
} sg_fw_endpoints SEC(".maps");

/* The sg_firewall_flag bits of the flow's local end. */
SG_GLOBAL __u32 sg_firewall_flags(const struct sg_flow* flow) {
  const __u32 first = 0;
  const struct sg_firewall_ports* ports = bpf_map_lookup_elem(&sg_fw_ports, &first);
  if (!flow || !ports) return 0;
  __u64 port = bpf_ntohs(sg_local_port(flow));
  barrier_var(port); /* The verifier takes no bound from a byte swap. */
  port &= 0xffff;
  const __u32 flags = ports->flags[flow->v6 & 1][port];
  if (sg_likely(!(flags & SG_FIREWALL_BY_ADDRESS))) return flags;

  const struct sg_kernel_endpoint local = sg_local_end(flow);
  const __u8* more = bpf_map_lookup_elem(&sg_fw_endpoints, &local);
  return more ? flags | *more : flags;
}

#endif
