/* How the hand-off reaches the devices above the interface, and conntrack. */
#ifndef SYNGATE_ABI_HANDOFF_H
#define SYNGATE_ABI_HANDOFF_H

#include <linux/types.h>

#define SG_MAX_UPPER_DEVICES 4096

/* Frames that a device passes on to an upper one, which has a hand-off of its own. */
struct sg_ascent {
  __u32 ifindex;
  __u32 vlan; /* 0: all frames, as of a bridge's or a bond's port. */
};

/* The places in the map of programs that are reached by a tail call. */
enum sg_next_program { SG_NEXT_HANDOFF, SG_NEXT_CONNTRACK, SG_NEXT_COUNT };

#endif
