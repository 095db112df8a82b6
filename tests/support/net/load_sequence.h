/* A load's sequence numbers follow from its sources, so a receiver can check each reply. */
#ifndef SYNGATE_NET_LOAD_SEQUENCE_H
#define SYNGATE_NET_LOAD_SEQUENCE_H

#include <linux/types.h>

/* `host` is the last 16 bits of the source address. */
static inline __u32 load_sequence(__u32 host, __u32 port) {
  return (host << 16 | port) * 2654435761U;
}

#endif
