/*
 * Each process that has served in a daemon's life is a generation, with a gate and tables of its
 * own. A retired one serves its open connections until they end, through the newest one's gate.
 */
#ifndef SYNGATE_ABI_GENERATION_H
#define SYNGATE_ABI_GENERATION_H

#include <linux/types.h>

/*
 * The version of all that generations share: their messages, the maps in
 * dataplane/generations.cpp, the flow's hash, and the records of the workers' rings. Any change to
 * those raises it.
 */
#define SG_HANDOVER_VERSION 1

#define SG_MAX_GENERATIONS 64

struct sg_generation {
  __u32 bucket_mask; /* Of its table of flows. */
  __u32 workers;
};

#endif
