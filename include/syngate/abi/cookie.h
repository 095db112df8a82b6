/* SYN cookies, MPTCP server keys and Fast Open cookies. See docs/internals/cookies.md. */
#ifndef SYNGATE_ABI_COOKIE_H
#define SYNGATE_ABI_COOKIE_H

#include "syngate/abi/flow.h"
#include "syngate/abi/siphash.h"

/*
 * An epoch is Unix time divided by SG_EPOCH_SECONDS. Two are live at a time: the one that holds
 * the moment SG_EPOCH_LEAD_SECONDS from now, and the one before it.
 */
#define SG_EPOCH_SECONDS 72
#define SG_EPOCH_LEAD_SECONDS 31
/* A phase is a time in epochs, as a fixed-point number. Its whole part wraps. */
#define SG_PHASE_SHIFT 40
#define SG_EPOCH_MASK 0xffffffU
#define SG_PHASE_LEAD ((1ULL << SG_PHASE_SHIFT) / SG_EPOCH_SECONDS * SG_EPOCH_LEAD_SECONDS)

#define SG_FASTOPEN_KEYS 3
#define SG_EPOCH_SLOTS 4

struct sg_epoch_keys {
  struct sg_sipstate current;
  struct sg_sipstate retired; /* Of a secret that was replaced while this epoch was in use. */
  __u64 retired_stamp;        /* sg_epoch_stamp() of the epoch in which `retired` counts. */
};

struct sg_keys {
  struct sg_epoch_keys epochs[SG_EPOCH_SLOTS];
  struct sg_sipstate fastopen[SG_FASTOPEN_KEYS]; /* The first makes new cookies. */
  __u64 fastopen_count;
};

/* Never 0, so that zeroed memory names no epoch. */
SG_INLINE __u32 sg_epoch_stamp(__u32 epoch) { return epoch + 1; }

/*
 *   31    30-28   27-24   23     22-0
 *  epoch   MSS    scale  SACK    MAC
 *
 * The upper nine bits are the cookie's terms, which the MAC covers.
 */
#define SG_COOKIE_MAC_BITS 23
#define SG_COOKIE_MAC_MASK ((1U << SG_COOKIE_MAC_BITS) - 1)
#define SG_NO_SCALE 15
#define SG_MSS_CHOICES 8
/* Hashed in place of terms for a handshake that has none of our cookies. */
#define SG_STATEFUL_TERMS 0x8000

SG_INLINE __u32 sg_terms(__u32 epoch, __u32 mss_index, __u32 scale, __u32 sack) {
  return (epoch & 1) << 8 | mss_index << 5 | scale << 1 | sack;
}
SG_INLINE __u32 sg_terms_parity(__u32 terms) { return terms >> 8 & 1; }
SG_INLINE __u32 sg_terms_mss_index(__u32 terms) { return terms >> 5 & 7; }
SG_INLINE __u32 sg_terms_scale(__u32 terms) { return terms >> 1 & 15; }
SG_INLINE __u32 sg_terms_sack(__u32 terms) { return terms & 1; }

SG_INLINE __u32 sg_cookie(__u32 terms, __u64 hash) {
  return terms << SG_COOKIE_MAC_BITS | ((__u32)hash & SG_COOKIE_MAC_MASK);
}

SG_INLINE __u32 sg_cookie_mss(__u32 v6, __u32 index) {
  switch (index) {
    case 0: return 216;
    case 1: return 536;
    case 2: return v6 ? 1220 : 1200;
    case 3: return v6 ? 1340 : 1360;
    case 4: return 1400;
    case 5: return v6 ? 1420 : 1440;
    case 6: return v6 ? 1440 : 1460;
    default: return v6 ? 8940 : 8960;
  }
}

/* The live epoch whose lowest bit is `parity`. */
SG_INLINE __u32 sg_live_epoch(__u64 phase, __u32 parity) {
  const __u32 newest = (__u32)((phase + SG_PHASE_LEAD) >> SG_PHASE_SHIFT);
  return (newest - ((newest ^ parity) & 1)) & SG_EPOCH_MASK;
}

/* Returns their length in bytes. */
SG_INLINE __u64 sg_absorb_addresses(struct sg_sipstate* s, const struct sg_flow* flow) {
  sg_sip_absorb(s, flow->addresses[0]);
  if (!flow->v6) return 8;
  sg_sip_absorb(s, flow->addresses[1]);
  sg_sip_absorb(s, flow->addresses[2]);
  sg_sip_absorb(s, flow->addresses[3]);
  return 32;
}

/* The five bytes that a handshake's hash covers besides the flow and the sequence number. */
SG_INLINE __u64 sg_handshake_label(__u32 terms, __u32 epoch) { return terms | (__u64)epoch << 16; }

/*
 * The first half of SipHash-2-4-128 over the addresses, the ports, the client's initial sequence
 * number and the label. sg_sip_second_half() then gives the MPTCP key.
 */
SG_INLINE __u64 sg_handshake_hash(struct sg_sipstate* s, const struct sg_flow* flow, __u32 irs,
                                  __u64 label) {
  const __u64 length = sg_absorb_addresses(s, flow) + 8 + 5;
  sg_sip_absorb(s, flow->ports | (__u64)irs << 32);
  return sg_sip_finish_wide(s, sg_sip_last_word(label, length));
}

/* RFC 6528: a keyed hash of the flow plus a clock, here of 64 ns to keep ahead of more data. */
SG_INLINE __u32 sg_initial_sequence(__u64 flow_hash, __u64 nanoseconds) {
  return (__u32)(flow_hash + (nanoseconds >> 6));
}

/* As Linux makes it. The result's bytes in memory are the cookie. */
SG_INLINE __u64 sg_fastopen_cookie(const struct sg_sipstate* key, const struct sg_flow* flow) {
  struct sg_sipstate s = *key;
  const __u64 length = sg_absorb_addresses(&s, flow);
  return sg_sip_finish(&s, sg_sip_last_word(0, length));
}

#endif
