/*
 * A kernel service's `mss` in a handshake that Linux answers. The gate lowers the MSS of the SYN,
 * which limits what Linux sends, and the program at TC egress lowers that of the SYN-ACK.
 */
#ifndef SYNGATE_BPF_KERNEL_MSS_CLAMP_H
#define SYNGATE_BPF_KERNEL_MSS_CLAMP_H

#include "options.h"

enum { SG_KIND_MD5 = 19, SG_KIND_AO = 29 };

/* The option at `offset`: its kind, and above that its length. 0 at the end of the list. */
SG_GLOBAL __u32 sg_option_at(struct sg_frame* frame, __u32 offset) {
  __u8 head[2] = {};
  if (sg_copy(frame, offset, head, 1) || head[0] == SG_KIND_END) return 0;
  if (head[0] == SG_KIND_NOP) return SG_KIND_NOP | 1 << 8;
  return sg_copy(frame, offset, head, 2) || head[1] < 2 ? 0 : head[0] | head[1] << 8;
}

/* The offset of the MSS option's value, or 0. TCP-AO may sign it, so it is then left alone. */
SG_GLOBAL __u32 sg_find_mss(struct sg_frame* frame, __u32 offset, __u32 end) {
  __u32 found = 0;
  for (int i = 0; i < SG_MAX_OPTION_BYTES && offset < end; i++) {
    const __u32 option = sg_option_at(frame, offset);
    if (!option) break;
    if ((__u8)option == SG_KIND_AO) return 0;
    if (option == (SG_KIND_MSS | 4 << 8)) found = offset + 2;
    offset += option >> 8;
  }
  return found + 2 <= end ? found : 0;
}

/* A field at an odd offset counts in the checksum with its bytes swapped. */
SG_INLINE __u16 sg_as_summed(__u16 field, __u32 offset) {
  return offset % 2 ? __builtin_bswap16(field) : field;
}

#endif
