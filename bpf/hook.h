/*
 * All that differs between XDP and TC. A program for TC defines SG_TC first.
 *
 * A function marked SG_GLOBAL is verified once, by itself, which keeps loading quick. The verifier
 * then assumes nothing of its arguments: hence the null checks and the masked indices. A chain of
 * calls has 512 bytes of stack, and Linux 6.1 rounds each frame up to 32, even an empty one.
 */
#ifndef SYNGATE_BPF_HOOK_H
#define SYNGATE_BPF_HOOK_H

#include <linux/bpf.h>
#include <linux/pkt_cls.h>
#include <stdbool.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#include "syngate/abi/siphash.h"

#define SG_GLOBAL __attribute__((noinline))
#define SG_OUTLINE static __attribute__((noinline, unused))
#define sg_likely(condition) __builtin_expect(!!(condition), 1)
#define sg_unlikely(condition) __builtin_expect(!!(condition), 0)
#define sg_read_once(place) (*(const volatile typeof(place)*)&(place))

/* Headers lie at any alignment. These read and write them as they are, in network order. */
#define sg_u16(bytes) (*(__u16*)(bytes))
#define sg_u32(bytes) (*(__u32*)(bytes))
#define sg_u64(bytes) (*(__u64*)(bytes))
/* Four bytes, in the order on the wire, as sg_u32() gives them. */
#define sg_word(a, b, c, d) ((__u32)(a) | (__u32)(b) << 8 | (__u32)(c) << 16 | (__u32)(d) << 24)

#define SG_OFFSET_MASK 0x7fff

#ifdef SG_TC
#define sg_frame __sk_buff
#else
#define sg_frame xdp_md
#endif

SG_INLINE __u8* sg_begin(const struct sg_frame* frame) { return (__u8*)(long)frame->data; }
/* The end of the part that can be read in place. */
SG_INLINE __u8* sg_end(const struct sg_frame* frame) { return (__u8*)(long)frame->data_end; }

SG_INLINE __u8* sg_at(const struct sg_frame* frame, __u64 offset) {
  barrier_var(offset); /* Keeps the mask where the compiler could prove it needless. */
  return sg_begin(frame) + (offset & SG_OFFSET_MASK);
}

SG_INLINE __u32 sg_swap_halves(__u32 word) { return word << 16 | word >> 16; }

SG_INLINE __u64 sg_halves(__u64 pair) { return (__u32)pair + (pair >> 32); }

/* Folds a sum of 32-bit words into a checksum field. */
SG_INLINE __u16 sg_checksum(__u64 sum) {
  sum = (sum & 0xffffffff) + (sum >> 32);
  sum = (sum & 0xffff) + (sum >> 16);
  sum = (sum & 0xffff) + (sum >> 16);
  return (__u16) ~(sum + (sum >> 16));
}

/*
 * `length` if it lies between 1 and `most`, and otherwise 0. Older verifiers learn no bound from
 * "not zero", nor from a test on a copy of the register, so the test is made on `length - 1`.
 */
SG_INLINE __u64 sg_bounded_length(__u64 length, __u64 most) {
  __u64 less = length - 1;
  barrier_var(less);
  if (less >= most) return 0;
  barrier_var(less);
  return less + 1;
}

#ifdef SG_TC

#define SG_AT_TC true
#define SG_SECTION "tc"
#define SG_ACTION_PASS TC_ACT_UNSPEC /* Lets the programs behind this one run. */
#define SG_ACTION_DROP TC_ACT_SHOT

SG_INLINE int sg_send_back(const struct sg_frame* frame) {
  return (int)bpf_redirect(frame->ifindex, 0);
}
SG_INLINE __u32 sg_device_index(const struct sg_frame* frame) { return frame->ifindex; }
SG_INLINE __u32 sg_queue(const struct sg_frame* frame) {
  return frame->queue_mapping ? frame->queue_mapping - 1 : 0;
}
SG_INLINE __u32 sg_length(struct sg_frame* frame, __u32 likely_length) {
  (void)likely_length;
  return frame->len;
}
/* Makes up to `length` bytes readable in place. */
SG_INLINE void sg_pull(struct sg_frame* frame, __u32 length) {
  if (length > frame->len) length = frame->len;
  if (sg_unlikely(sg_end(frame) - sg_begin(frame) < length)) bpf_skb_pull_data(frame, length);
}
SG_INLINE long sg_copy(struct sg_frame* frame, __u32 offset, void* to, __u64 length) {
  return bpf_skb_load_bytes(frame, offset, to, length);
}
/*
 * Linux does not move the tail of a buffer that is marked as a tunnel's, so this moves its head,
 * and keeps only the Ethernet header. Shrinking it to the least first ends a checksum that is still
 * owed.
 */
SG_GLOBAL int sg_resize_at_head(struct sg_frame* frame, __u32 to) {
  enum { ipv4 = 0x0800, least = 14 + 20, more_for_ipv6 = 20 };
  const __be16 protocol = frame->protocol;
  const bool v6 = protocol != bpf_htons(ipv4);
  if ((v6 && bpf_skb_change_proto(frame, bpf_htons(ipv4), 0)) ||
      bpf_skb_adjust_room(frame, least - (int)frame->len, BPF_ADJ_ROOM_MAC, 0) ||
      bpf_skb_adjust_room(frame, (int)to - least - (v6 ? more_for_ipv6 : 0), BPF_ADJ_ROOM_MAC, 0)) {
    return -1;
  }
  return v6 ? (int)bpf_skb_change_proto(frame, protocol, 0) : 0;
}
/* Returns the offset at which the frame's bytes now start, or a negative error. */
SG_INLINE long sg_resize(struct sg_frame* frame, __u32 from, __u32 to, bool keep_head) {
  (void)keep_head;
  if (from == to || sg_likely(bpf_skb_change_tail(frame, to, 0) == 0)) return 0;
  return sg_resize_at_head(frame, to) ? -1 : 0;
}
/* The id of a tag that the kernel took out of the frame, or -1. */
SG_INLINE int sg_lifted_tag(const struct sg_frame* frame) {
  return frame->vlan_present ? (int)(frame->vlan_tci & 0xfff) : -1;
}
SG_INLINE __u32 sg_lifted_tag_bytes(const struct sg_frame* frame) {
  return (__u16)frame->vlan_proto | (__u32)bpf_htons(frame->vlan_tci) << 16;
}
/*
 * Fills a zeroed checksum field. A buffer from a local sender may still owe its checksum to the
 * device, and must then hold the pseudo-header's sum alone: the helper knows which it is.
 */
SG_INLINE long sg_seal(struct sg_frame* frame, const __u8* field, __u32 offset, __u64 pseudo,
                       __u64 rest, bool unfinished) {
  (void)field;
  (void)unfinished;
  return bpf_l4_csum_replace(frame, offset, 0, (__u16)~sg_checksum(pseudo), BPF_F_PSEUDO_HDR) |
         bpf_l4_csum_replace(frame, offset, 0, (__u16)~sg_checksum(rest), 0);
}

#else

#define SG_AT_TC false
#define SG_SECTION "xdp" /* The loader says whether it takes frames of several buffers. */
#define SG_ACTION_PASS XDP_PASS
#define SG_ACTION_DROP XDP_DROP

SG_INLINE int sg_send_back(const struct sg_frame* frame) {
  (void)frame;
  return XDP_TX;
}
SG_INLINE __u32 sg_device_index(const struct sg_frame* frame) { return frame->ingress_ifindex; }
SG_INLINE __u32 sg_queue(const struct sg_frame* frame) { return frame->rx_queue_index; }
/* The length with all fragments. A first buffer that ends with the IP packet is taken as all. */
SG_INLINE __u32 sg_length(struct sg_frame* frame, __u32 likely_length) {
  const __u32 length = sg_end(frame) - sg_begin(frame);
  return sg_likely(length == likely_length) ? length : (__u32)bpf_xdp_get_buff_len(frame);
}
SG_INLINE void sg_pull(struct sg_frame* frame, __u32 length) {
  (void)frame;
  (void)length;
}
SG_INLINE long sg_copy(struct sg_frame* frame, __u32 offset, void* to, __u64 length) {
  return bpf_xdp_load_bytes(frame, offset, to, length);
}
/* It grows at the head where it may: most drivers leave room there, and the kernel clears none. */
SG_INLINE long sg_resize(struct sg_frame* frame, __u32 from, __u32 to, bool keep_head) {
  if (to > from && sg_likely(!keep_head && bpf_xdp_adjust_head(frame, (int)(from - to)) == 0)) {
    return to - from;
  }
  return from == to ? 0 : bpf_xdp_adjust_tail(frame, (int)(to - from));
}
SG_INLINE int sg_lifted_tag(const struct sg_frame* frame) {
  (void)frame;
  return -1;
}
SG_INLINE __u32 sg_lifted_tag_bytes(const struct sg_frame* frame) {
  (void)frame;
  return 0;
}
SG_INLINE long sg_seal(struct sg_frame* frame, __u8* field, __u32 offset, __u64 pseudo, __u64 rest,
                       bool unfinished) {
  (void)frame;
  (void)offset;
  sg_u16(field) = unfinished ? (__u16)~sg_checksum(pseudo) : sg_checksum(pseudo + rest);
  return 0;
}

#endif

#endif
