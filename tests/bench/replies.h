/* What the client's side has received in answer to a load. Compiled as BPF C and as C++. */
#ifndef SYNGATE_BENCH_REPLIES_H
#define SYNGATE_BENCH_REPLIES_H

#include <linux/types.h>

struct replies {
  __u64 syn_acks;  /* With the right acknowledgment number. */
  __u64 reflected; /* Frames of the load that came back unchanged. */
  __u64 other;
  __u64 sampled; /* SYN-ACKs that were read in full, and had right checksums. */
  __u64 mptcp;   /* Those of the sample with MP_CAPABLE and a key. */
  __u64 cookies; /* Those of the sample with a Fast Open cookie. */
};

#endif
