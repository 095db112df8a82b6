/* SipHash-2-4 over whole little-endian words. Compiled as BPF C and as C++. */
#ifndef SYNGATE_ABI_SIPHASH_H
#define SYNGATE_ABI_SIPHASH_H

#include <linux/types.h>

#define SG_INLINE static inline __attribute__((always_inline, unused))

struct sg_sipkey {
  __u64 k0, k1;
};

/* A hash in progress. The gate's keys are stored in this form, already started. */
struct sg_sipstate {
  __u64 v0, v1, v2, v3;
};

SG_INLINE __u64 sg_rotate(__u64 word, int bits) { return word << bits | word >> (64 - bits); }

SG_INLINE void sg_sip_round(struct sg_sipstate* s) {
  s->v0 += s->v1;
  s->v2 += s->v3;
  s->v1 = sg_rotate(s->v1, 13) ^ s->v0;
  s->v3 = sg_rotate(s->v3, 16) ^ s->v2;
  s->v0 = sg_rotate(s->v0, 32);
  s->v2 += s->v1;
  s->v0 += s->v3;
  s->v1 = sg_rotate(s->v1, 17) ^ s->v2;
  s->v3 = sg_rotate(s->v3, 21) ^ s->v0;
  s->v2 = sg_rotate(s->v2, 32);
}

SG_INLINE struct sg_sipstate sg_sip_start(const struct sg_sipkey* key) {
  struct sg_sipstate s = {key->k0 ^ 0x736f6d6570736575ULL, key->k1 ^ 0x646f72616e646f6dULL,
                          key->k0 ^ 0x6c7967656e657261ULL, key->k1 ^ 0x7465646279746573ULL};
  return s;
}

/* Starts the variant with 128 bits of output. */
SG_INLINE struct sg_sipstate sg_sip_start_wide(const struct sg_sipkey* key) {
  struct sg_sipstate s = sg_sip_start(key);
  s.v1 ^= 0xee;
  return s;
}

SG_INLINE void sg_sip_absorb(struct sg_sipstate* s, __u64 word) {
  s->v3 ^= word;
  sg_sip_round(s);
  sg_sip_round(s);
  s->v0 ^= word;
}

/* The message's last word: its 0 to 7 remaining bytes, and its whole length in bytes. */
SG_INLINE __u64 sg_sip_last_word(__u64 rest, __u64 length) { return rest | length << 56; }

SG_INLINE __u64 sg_sip_squeeze(struct sg_sipstate* s) {
  sg_sip_round(s);
  sg_sip_round(s);
  sg_sip_round(s);
  sg_sip_round(s);
  return s->v0 ^ s->v1 ^ s->v2 ^ s->v3;
}

SG_INLINE __u64 sg_sip_finish(struct sg_sipstate* s, __u64 last_word) {
  sg_sip_absorb(s, last_word);
  s->v2 ^= 0xff;
  return sg_sip_squeeze(s);
}

/* The first half of the wide output. The second costs four more rounds, and is often not needed. */
SG_INLINE __u64 sg_sip_finish_wide(struct sg_sipstate* s, __u64 last_word) {
  sg_sip_absorb(s, last_word);
  s->v2 ^= 0xee;
  return sg_sip_squeeze(s);
}

SG_INLINE __u64 sg_sip_second_half(struct sg_sipstate* s) {
  s->v1 ^= 0xdd;
  return sg_sip_squeeze(s);
}

/* The hash of a message of two words. */
SG_INLINE __u64 sg_siphash_2(const struct sg_sipkey* key, __u64 a, __u64 b) {
  struct sg_sipstate s = sg_sip_start(key);
  sg_sip_absorb(&s, a);
  sg_sip_absorb(&s, b);
  return sg_sip_finish(&s, sg_sip_last_word(0, 16));
}

#endif
