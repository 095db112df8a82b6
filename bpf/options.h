/*
 * Reads TCP options as the engine does: one of a wrong length for its kind is skipped, the last of
 * a kind counts, and a length below 2 or past the header ends the reading.
 */
#ifndef SYNGATE_BPF_OPTIONS_H
#define SYNGATE_BPF_OPTIONS_H

#include "parse.h"

enum sg_option_kind {
  SG_KIND_END = 0,
  SG_KIND_NOP = 1,
  SG_KIND_MSS = 2,
  SG_KIND_SCALE = 3,
  SG_KIND_SACK = 4,
  SG_KIND_TIMESTAMPS = 8,
  SG_KIND_UTO = 28,
  SG_KIND_MPTCP = 30,
  SG_KIND_FASTOPEN = 34,
  SG_KIND_EXPERIMENT = 254,
};
enum { SG_MP_CAPABLE = 0, SG_MP_JOIN = 1, SG_MP_DSS = 2, SG_MP_TCPRST = 8, SG_MP_VERSION = 1 };
enum { SG_DSS_ACK = 1, SG_DSS_WIDE_ACK = 2, SG_DSS_MAPPING = 4, SG_DSS_WIDE_MAPPING = 8 };
enum { SG_FASTOPEN_EXPERIMENT = 0xf989, SG_MAX_OPTION_BYTES = 40, SG_MAX_SCALE = 14 };

SG_INLINE void sg_take_mss(struct sg_options* options, const __u8* option) {
  options->mss = bpf_ntohs(sg_u16(option + 2));
}

SG_INLINE void sg_take_timestamps(struct sg_options* options, const __u8* option) {
  options->tsval = sg_u32(option + 2);
  options->tsecr = sg_u32(option + 6);
}

SG_INLINE bool sg_capable_flags_usable(__u8 flags) {
  return (flags & (SG_CAPABLE_EXTENSION | SG_CAPABLE_SHA256)) == SG_CAPABLE_SHA256;
}

/* RFC 7413 4.1.1. */
SG_INLINE void sg_read_fastopen(struct sg_options* options, const __u8* cookie, const __u8* end,
                                __u32 length, __u16 form) {
  if (length == 2 || length > 16 || length % 2) return;
  if (length == 8 && cookie + 8 <= end) options->fastopen_cookie = sg_u64(cookie);
  options->fastopen_length = length;
  options->present = (options->present & ~SG_OPTION_EXPERIMENTAL) | SG_OPTION_FASTOPEN | form;
}

/* RFC 8684 3.3. */
SG_INLINE void sg_read_dss(struct sg_options* options, const __u8* option, const __u8* end,
                           __u32 length) {
  const __u8 flags = option[3];
  __u64 size = 4;
  if (flags & SG_DSS_ACK) size += flags & SG_DSS_WIDE_ACK ? 8 : 4;
  if (flags & SG_DSS_MAPPING) {
    size += flags & SG_DSS_WIDE_MAPPING ? 8 : 4;
    const __u8* subflow_seq = option + size;
    if ((length != size + 6 && length != size + 8) || subflow_seq + 4 > end) return;
    options->subflow_seq = bpf_ntohl(sg_u32(subflow_seq));
  } else {
    if (length != size) return;
    options->subflow_seq = 0;
  }
  options->present |= SG_OPTION_DSS;
}

SG_INLINE void sg_read_mptcp(struct sg_options* options, const __u8* option, const __u8* end,
                             __u32 length) {
  if (length < 4 || option + 4 > end) return;
  const __u8 subtype = option[2] >> 4;
  const __u8 version = option[2] & 15;
  if (subtype == SG_MP_CAPABLE && sg_capable_flags_usable(option[3])) {
    /* A SYN offers its highest version, so a later one is answered with ours. */
    if (length == 4 && version >= SG_MP_VERSION) {
      options->present |= SG_OPTION_CAPABLE;
      options->capable_flags = option[3];
    } else if ((length == 20 || length == 22 || length == 24) && version == SG_MP_VERSION &&
               option + 20 <= end) {
      options->present |= SG_OPTION_KEY_ECHO;
      options->capable_flags = option[3];
      options->echoed_key = sg_u64(option + 12);
    }
  } else if (subtype == SG_MP_JOIN && length == 12 && option + 8 <= end) {
    options->present |= SG_OPTION_JOIN;
    options->token = bpf_ntohl(sg_u32(option + 4));
  } else if (subtype == SG_MP_DSS) {
    sg_read_dss(options, option, end, length);
  }
}

/* Reads the option at `offset`, and returns the bytes to step over. */
SG_GLOBAL __u32 sg_read_option(struct sg_frame* frame, struct sg_options* options, __u32 offset,
                               __u32 left) {
  const __u8* option = sg_at(frame, offset);
  const __u8* end = sg_end(frame);
  if (!options || option + 2 > end || option[0] == SG_KIND_END) return left;
  const __u8 kind = option[0];
  const __u32 length = option[1];
  if (kind == SG_KIND_NOP) return length == SG_KIND_NOP ? 2 : 1;
  if (length < 2 || length > left) return left;

  if (kind == SG_KIND_MPTCP) {
    sg_read_mptcp(options, option, end, length);
  } else if (kind == SG_KIND_MSS && length == 4 && option + 4 <= end) {
    sg_take_mss(options, option);
  } else if (kind == SG_KIND_SCALE && length == 3 && option + 3 <= end) {
    options->present |= SG_OPTION_SCALE;
    options->scale = option[2];
  } else if (kind == SG_KIND_SACK && length == 2) {
    options->present |= SG_OPTION_SACK;
  } else if (kind == SG_KIND_TIMESTAMPS && length == 10 && option + 10 <= end) {
    options->present |= SG_OPTION_TIMESTAMPS;
    sg_take_timestamps(options, option);
  } else if (kind == SG_KIND_FASTOPEN) {
    sg_read_fastopen(options, option + 2, end, length - 2, 0);
  } else if (kind == SG_KIND_EXPERIMENT && length >= 4 && option + 4 <= end &&
             sg_u16(option + 2) == bpf_htons(SG_FASTOPEN_EXPERIMENT)) {
    sg_read_fastopen(options, option + 4, end, length - 4, SG_OPTION_EXPERIMENTAL);
  }
  return length;
}

SG_GLOBAL int sg_read_any_options(struct sg_frame* frame, struct sg_options* options, __u32 offset,
                                  __u32 end) {
  for (int i = 0; i < SG_MAX_OPTION_BYTES && offset < end; i++) {
    offset += sg_read_option(frame, options, offset, end - offset);
  }
  return 0;
}

#define SG_MSS_HEAD sg_word(SG_KIND_MSS, 4, 0, 0)
#define SG_SCALE_HEAD sg_word(SG_KIND_NOP, SG_KIND_SCALE, 3, 0)
#define SG_PADDED_SACK sg_word(SG_KIND_NOP, SG_KIND_NOP, SG_KIND_SACK, 2)
#define SG_SACK_AND_TIMESTAMPS sg_word(SG_KIND_SACK, 2, SG_KIND_TIMESTAMPS, 10)
#define SG_PADDED_TIMESTAMPS sg_word(SG_KIND_NOP, SG_KIND_NOP, SG_KIND_TIMESTAMPS, 10)

/* What Linux puts behind its first 20 bytes: Fast Open, then MP_CAPABLE. Returns the bytes read. */
SG_INLINE __u32 sg_match_linux_tail(struct sg_options* options, const __u8* at, const __u8* end,
                                    __u32 left) {
  __u32 read = 0;
  if (left < 4 || at + 4 > end) return 0;
  __u32 word = sg_u32(at);
  if (word == sg_word(SG_KIND_FASTOPEN, 2, SG_KIND_NOP, SG_KIND_NOP)) {
    options->present |= SG_OPTION_FASTOPEN;
    if (left < 8 || at + 8 > end) return 4;
    read = 4;
    word = sg_u32(at + 4);
  } else if ((__u16)word == sg_word(SG_KIND_FASTOPEN, 10, 0, 0) && left >= 12 && at + 12 <= end &&
             sg_u16(at + 10) == sg_word(SG_KIND_NOP, SG_KIND_NOP, 0, 0)) {
    sg_read_fastopen(options, at + 2, end, 8, 0);
    if (left < 16 || at + 16 > end) return 12;
    read = 12;
    word = sg_u32(at + 12);
  }
  if (word != sg_word(SG_KIND_MPTCP, 4, SG_MP_VERSION, SG_CAPABLE_SHA256)) return read;
  options->present |= SG_OPTION_CAPABLE;
  options->capable_flags = SG_CAPABLE_SHA256;
  return read + 4;
}

/* Reads as much as follows the layout of Linux, Windows or macOS, and returns that length. */
SG_INLINE __u32 sg_match_syn_layout(struct sg_options* options, const __u8* at, const __u8* end,
                                    __u32 left) {
  if (left < 12 || at + 12 > end || sg_u16(at) != SG_MSS_HEAD) return 0;
  sg_take_mss(options, at);
  const __u32 second = sg_u32(at + 4);
  if (sg_likely(second == SG_SACK_AND_TIMESTAMPS)) {
    if (left < 20 || at + 20 > end || (sg_u32(at + 16) & 0xffffff) != SG_SCALE_HEAD) return 4;
    options->present = SG_OPTION_SACK | SG_OPTION_TIMESTAMPS | SG_OPTION_SCALE;
    sg_take_timestamps(options, at + 6);
    options->scale = at[19];
    return 20 + sg_match_linux_tail(options, at + 20, end, left - 20);
  }
  if ((second & 0xffffff) != SG_SCALE_HEAD) return 4;
  options->scale = second >> 24;
  options->present = SG_OPTION_SCALE;
  if (sg_u32(at + 8) == SG_PADDED_SACK) {
    options->present = SG_OPTION_SCALE | SG_OPTION_SACK;
    return 12;
  }
  if (left != 24 || at + 24 > end || sg_u32(at + 8) != SG_PADDED_TIMESTAMPS ||
      sg_u32(at + 20) != sg_word(SG_KIND_SACK, 2, SG_KIND_END, SG_KIND_END)) {
    return 8;
  }
  options->present = SG_OPTION_SCALE | SG_OPTION_SACK | SG_OPTION_TIMESTAMPS;
  sg_take_timestamps(options, at + 10);
  return 24;
}

SG_INLINE __u32 sg_match_ack_layout(struct sg_options* options, const __u8* at, const __u8* end,
                                    __u32 left) {
  if (left < 12 || at + 12 > end || sg_u32(at) != SG_PADDED_TIMESTAMPS) return 0;
  options->present = SG_OPTION_TIMESTAMPS;
  sg_take_timestamps(options, at + 2);
  return 12;
}

/* Fills zeroed `options` from a packet whose lengths fit. `mss` stays 0 if none is given. */
SG_INLINE void sg_read_options(struct sg_frame* frame, const struct sg_packet* packet,
                               struct sg_options* options, bool syn) {
  sg_pull(frame, packet->payload);
  const __u32 offset = packet->transport + SG_TCP_SIZE;
  const __u32 left = packet->payload - offset;
  const __u8* at = sg_at(frame, offset);
  const __u32 read = syn ? sg_match_syn_layout(options, at, sg_end(frame), left)
                         : sg_match_ack_layout(options, at, sg_end(frame), left);
  if (sg_unlikely(read < left)) sg_read_any_options(frame, options, offset + read, packet->payload);
}

#endif
