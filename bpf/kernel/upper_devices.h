/*
 * A socket lookup sees only sockets that are bound to no device or to the one it runs on, and a
 * bridge's netfilter hooks undo a hand-off. So where a frame goes on to a VLAN device, a bridge or
 * a bond, the hand-off marks it and runs again there.
 */
#ifndef SYNGATE_BPF_KERNEL_UPPER_DEVICES_H
#define SYNGATE_BPF_KERNEL_UPPER_DEVICES_H

#include "hook.h"
#include "syngate/abi/handoff.h"

/* In tc_index, which lasts from device to device. A bridge's other ports do not set it. */
#define SG_DEFERRED 0x5347

struct {
  __uint(type, BPF_MAP_TYPE_HASH);
  __uint(map_flags, BPF_F_NO_PREALLOC);
  __uint(max_entries, SG_MAX_UPPER_DEVICES);
  __type(key, struct sg_ascent);
  __type(value, __u8);
} sg_ascents SEC(".maps");

struct {
  __uint(type, BPF_MAP_TYPE_PROG_ARRAY);
  __uint(max_entries, SG_NEXT_COUNT);
  __type(key, __u32);
  __type(value, __u32);
} sg_next SEC(".maps");

/* True if the frame was marked for an upper device. */
SG_GLOBAL bool sg_defer(struct __sk_buff* skb) {
  struct sg_ascent ascent = {skb->ifindex, 0};
  bool ascends = bpf_map_lookup_elem(&sg_ascents, &ascent);
  if (!ascends && skb->vlan_present) {
    ascent.vlan = skb->vlan_tci & 0xfff;
    ascends = bpf_map_lookup_elem(&sg_ascents, &ascent);
  }
  if (ascends) skb->tc_index = SG_DEFERRED;
  return ascends;
}

#endif
