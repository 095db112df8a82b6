/* An arriving segment's TCP checksum (RFC 9293 3.1), which the gate verifies for SYNs it answers.
 */
#ifndef SYNGATE_BPF_CHECKSUM_H
#define SYNGATE_BPF_CHECKSUM_H

#include "parse.h"

enum { SG_SUMMED_AT_ONCE = 64, SG_SUMMED_PIECE = 64, SG_LONGEST_PACKET = 65536 };

/* Whether a sum of words folds to all ones. That is a multiple of 0xffff, found without folding. */
SG_INLINE bool sg_is_whole_sum(__u64 sum) {
  const __u64 inverse = 0xfffefffefffeffffULL; /* Of 0xffff, modulo 2^64. */
  return sum * inverse <= ~0ULL / 0xffff;
}

SG_INLINE __u64 sg_pseudo_header_sum(const struct sg_packet* packet) {
  const __u32* words = (const __u32*)packet->flow.addresses;
  /* In such a sum, a shift by 8 swaps a number's bytes. */
  __u64 sum = ((__u64)(packet->end - packet->transport + SG_TCP) << 8) + words[0] + words[1];
  for (int i = 2; packet->flow.v6 && i < 8; i++) sum += words[i];
  return sum;
}

/* Of the piece at `offset`. It is copied, since a long frame may lie in several buffers. */
SG_GLOBAL __u32 sg_sum_piece(struct sg_frame* frame, __u32 offset, __u64 left) {
  __u64 pairs[SG_SUMMED_PIECE / 8] = {};
  left = sg_bounded_length(left < SG_SUMMED_PIECE ? left : SG_SUMMED_PIECE, SG_SUMMED_PIECE);
  if (left == 0 || sg_copy(frame, offset, pairs, left)) return 0;
  __u64 sum = 0;
#pragma unroll
  for (int i = 0; i < SG_SUMMED_PIECE / 8; i++) sum += sg_halves(pairs[i]);
  return sg_checksum(sum) ^ 0xffff;
}

SG_GLOBAL bool sg_long_sum_holds(struct sg_frame* frame, __u32 offset, __u32 end, __u64 sum) {
  for (int i = 0; i <= SG_LONGEST_PACKET / SG_SUMMED_PIECE && offset < end; i++) {
    sum += sg_sum_piece(frame, offset, end - offset);
    offset += SG_SUMMED_PIECE;
  }
  return sg_is_whole_sum(sum);
}

/* Adds the next `count` bytes if `size` has that bit. False if they are not in place. */
SG_INLINE bool sg_add_bytes(__u64* sum, const __u8** at, const __u8* end, __u32 size, __u32 count) {
  if (!(size & count)) return true;
  if (sg_unlikely(*at + count > end)) return false;
#pragma unroll
  for (__u32 i = 0; i < count; i += 4) {
    *sum += count == 1 ? **at : count == 2 ? sg_u16(*at) : sg_u32(*at + i);
  }
  *at += count;
  return true;
}

/* For a packet whose lengths fit. */
SG_INLINE bool sg_checksum_holds(struct sg_frame* frame, const struct sg_packet* packet) {
  const __u32 size = packet->end - packet->transport;
  const __u8* at = sg_at(frame, packet->transport);
  const __u8* end = sg_end(frame);
  __u64 sum = sg_pseudo_header_sum(packet);
  if (sg_likely(size < SG_SUMMED_AT_ONCE) && sg_add_bytes(&sum, &at, end, size, 32) &&
      sg_add_bytes(&sum, &at, end, size, 16) && sg_add_bytes(&sum, &at, end, size, 8) &&
      sg_add_bytes(&sum, &at, end, size, 4) &&
      (sg_likely(size % 4 == 0) ||
       (sg_add_bytes(&sum, &at, end, size, 2) && sg_add_bytes(&sum, &at, end, size, 1)))) {
    return sg_is_whole_sum(sum);
  }
  return sg_long_sum_holds(frame, packet->transport, packet->end, sg_pseudo_header_sum(packet));
}

/*
 * A sender on the same machine may leave its checksum to a device that the frame never passes. The
 * field then holds the pseudo-header's sum, which is all that XDP can know it by.
 */
SG_GLOBAL bool sg_checksum_is_unfinished(struct sg_frame* frame, const struct sg_packet* packet) {
  if (!packet) return false;
  const __u8* field = sg_at(frame, packet->transport + SG_TCP_CHECKSUM);
  return field + 2 <= sg_end(frame) &&
         sg_is_whole_sum(sg_pseudo_header_sum(packet) + (sg_u16(field) ^ 0xffff));
}

#ifdef SG_TC

/*
 * Whether Linux would take the segment without summing it: the device or GRO has verified it, or
 * its checksum is still owed. The helper changes the field only if it is not, so this spoils the
 * frame.
 */
SG_INLINE bool sg_needs_no_checksum(struct sg_frame* frame, const struct sg_job* job) {
  if (bpf_csum_level(frame, BPF_CSUM_LEVEL_QUERY) >= 0) return true;
  const __u32 field = job->packet.transport + SG_TCP_CHECKSUM;
  __u16 before = 0;
  __u16 after = 0;
  return !sg_copy(frame, field, &before, sizeof before) &&
         !bpf_l4_csum_replace(frame, field, 0, 1, 0) &&
         !sg_copy(frame, field, &after, sizeof after) && before == after;
}

#else

/* On a device with a wire, every checksum counts. */
SG_INLINE bool sg_needs_no_checksum(struct sg_frame* frame, const struct sg_job* job) {
  return (job->device & SG_DEVICE_UNFINISHED) && sg_checksum_is_unfinished(frame, &job->packet);
}

#endif

SG_INLINE bool sg_is_intact(struct sg_frame* frame, struct sg_job* job) {
  if (sg_likely(sg_checksum_holds(frame, &job->packet))) return true;
  job->reply.unfinished = sg_checksum_is_unfinished(frame, &job->packet);
  return job->reply.unfinished;
}

#endif
