/*
 * Adds the User Timeout Option to a listener's SYN-ACK at TC egress. Without the socket option
 * TCP_BPF_SOCK_OPS_CB_FLAGS (Linux 6.12), the sockops program cannot do that for a listener that
 * is older than the daemon.
 */
#ifndef SYNGATE_BPF_KERNEL_SYN_ACK_UTO_H
#define SYNGATE_BPF_KERNEL_SYN_ACK_UTO_H

#include "kernel/mss_clamp.h"
#include "uto_policies.h"

enum { SG_UTO_SIZE = 4, SG_TCP_DATA_OFFSET = 12 };

/* A signature rules out another option. */
SG_INLINE bool sg_takes_uto(struct __sk_buff* skb, const struct sg_packet* packet) {
  __u32 offset = packet->transport + SG_TCP_SIZE;
  if (packet->payload != skb->len || packet->end != skb->len ||
      packet->payload - offset > SG_MAX_OPTION_BYTES - SG_UTO_SIZE) {
    return false;
  }
  for (int i = 0; i < SG_MAX_OPTION_BYTES && offset < packet->payload; i++) {
    const __u32 option = sg_option_at(skb, offset);
    const __u8 kind = option;
    if (!option || kind == SG_KIND_UTO || kind == SG_KIND_MD5 || kind == SG_KIND_AO) return false;
    offset += option >> 8;
  }
  return offset == packet->payload;
}

/* Adds `more` to the 16-bit field at `offset`, and to the checksum at `checksum` unless it is 0. */
SG_INLINE long sg_raise_field(struct __sk_buff* skb, __u32 offset, __u16 more, __u32 checksum) {
  __be16 field = 0;
  if (bpf_skb_load_bytes(skb, offset, &field, sizeof field)) return -1;
  field = bpf_htons(bpf_ntohs(field) + more);
  return bpf_skb_store_bytes(skb, offset, &field, sizeof field, 0) |
         (checksum ? bpf_l3_csum_replace(skb, checksum, 0, bpf_htons(more), sizeof field) : 0);
}

/* Returns the program's action. A SYN-ACK that is left half changed is dropped, and sent again. */
SG_GLOBAL int sg_add_uto(struct __sk_buff* skb, const struct sg_job* job) {
  if (!job) return SG_ACTION_PASS;
  const struct sg_packet* packet = &job->packet;
  const __be16 field = sg_uto_field(job);
  if (!field || !sg_takes_uto(skb, packet)) return SG_ACTION_PASS;
  if (bpf_skb_change_tail(skb, packet->end + SG_UTO_SIZE, 0)) return SG_ACTION_PASS;

  const __u32 option = sg_word(SG_KIND_UTO, SG_UTO_SIZE, 0, 0) | (__u32)field << 16;
  const __u16 one_more_word = 1 << 12;
  const __u32 checksum = packet->transport + SG_TCP_CHECKSUM;
  const __u32 ip = packet->network;
  /* Where the device is to finish the checksum, the helper takes only the pseudo-header's part. */
  const long failed =
      bpf_skb_store_bytes(skb, packet->end, &option, sizeof option, 0) |
      sg_raise_field(skb, packet->transport + SG_TCP_DATA_OFFSET, one_more_word, 0) |
      (packet->flow.v6 ? sg_raise_field(skb, ip + 4, SG_UTO_SIZE, 0)
                       : sg_raise_field(skb, ip + 2, SG_UTO_SIZE, ip + 10)) |
      bpf_l4_csum_replace(skb, checksum, 0, option, sizeof option) |
      bpf_l4_csum_replace(skb, checksum, 0, bpf_htons(one_more_word), 2) |
      bpf_l4_csum_replace(skb, checksum, 0, bpf_htons(SG_UTO_SIZE), BPF_F_PSEUDO_HDR | 2);
  return failed ? SG_ACTION_DROP : SG_ACTION_PASS;
}

#endif
