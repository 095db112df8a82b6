/*
 * Gives a finished reply to Linux's neighbour layer, which reaches any device and resolves any
 * neighbour. Only a TC program can do that. So XDP passes such a reply up, with a mark and its hop
 * in place of the Ethernet addresses, and sg_reply_exit takes it from there.
 */
#ifndef SYNGATE_BPF_REPLY_EXIT_H
#define SYNGATE_BPF_REPLY_EXIT_H

#include "parse.h"

#ifdef SG_TC

SG_GLOBAL int sg_send_by_linux(struct sg_frame* frame, __u64 hop) {
  for (int i = 0; i < SG_MAX_TAGS && frame->vlan_present; i++) bpf_skb_vlan_pop(frame);
  return (int)bpf_redirect_neigh(sg.routes.hops[hop % SG_HOPS].device, NULL, 0, 0);
}

#else

SG_GLOBAL int sg_send_by_linux(struct sg_frame* frame, __u64 hop) {
  __u8* ethernet = sg_begin(frame);
  if (ethernet + SG_ETHERNET_SIZE > sg_end(frame)) return XDP_DROP;
  sg_u32(ethernet) = 2 | hop << 16; /* A unicast address of no one. */
  sg_u64(ethernet + 4) = sg.routes.mark << 16;
  return XDP_PASS;
}

#endif

#endif
