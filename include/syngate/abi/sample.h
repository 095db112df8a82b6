/* Samples of a service's SYNs and of their handshakes' ends, for `syngate sources`. */
#ifndef SYNGATE_ABI_SAMPLE_H
#define SYNGATE_ABI_SAMPLE_H

#include <linux/types.h>

#define SG_SAMPLE_RING_BYTES (1 << 20)

enum sg_sample_kind {
  SG_SAMPLE_SYN,      /* It was answered, or passed on to be. */
  SG_SAMPLE_REFUSED,  /* A SYN that was dropped or reset, and so cannot finish. */
  SG_SAMPLE_FINISHED, /* The ACK that ends the handshake of a sampled SYN. */
};

struct sg_sample {
  __u64 source; /* The first bytes of the address: four of IPv4, or eight of IPv6. */
  __u16 service;
  __u8 v6;
  __u8 kind;
  __u32 weight; /* The number of SYNs that it stands for. */
};

/* Chooses one service's samples on one CPU. It lies with that CPU's counters. */
struct sg_sampler {
  __u64 until; /* The end of the second in which `taken` counts. */
  __u32 phase;
  __u32 threshold; /* A SYN is sampled if it takes `phase` below this. */
  __u32 shift;     /* That happens once in two to this power. */
  __u32 taken;
};

#endif
