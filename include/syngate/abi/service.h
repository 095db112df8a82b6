/* A service as the gate sees it. Times are in jiffies, the only clock that the gate reads. */
#ifndef SYNGATE_ABI_SERVICE_H
#define SYNGATE_ABI_SERVICE_H

#include <linux/bpf.h>

#include "syngate/abi/siphash.h"

enum sg_service_flag {
  SG_SERVICE_KERNEL = 1 << 0,
  SG_SERVICE_ALWAYS_STATELESS = 1 << 1,
  SG_SERVICE_FASTOPEN = 1 << 2,
  SG_SERVICE_COOKIELESS = 1 << 3,
  SG_SERVICE_EARLY_REPLY = 1 << 4,
  SG_SERVICE_MPTCP = 1 << 5,
  SG_SERVICE_UTO = 1 << 6,      /* The policy map has an entry. */
  SG_SERVICE_REFUSING = 1 << 7, /* Its backend is down. */
};

/* The flags byte of MP_CAPABLE (RFC 8684 3.1). */
enum sg_capable_flag {
  SG_CAPABLE_SHA256 = 0x01,
  SG_CAPABLE_NO_JOINS = 0x20,
  SG_CAPABLE_EXTENSION = 0x40,
  SG_CAPABLE_CHECKSUM = 0x80,
};

#define SG_ANY_MSS 0xffff

/* The controller writes these, each with one store. */
struct sg_service_config {
  __u32 flags;
  __u32 capable_flags;
  __u32 source_list; /* Key of its entries in the prefix map; 0 admits every source. */
  __u32 pending_limit;
  __u32 pending_timeout;
  __u32 syns_per_window; /* The thresholds of `auto`. */
  __u32 half_open_limit;
  __u32 hold;
  __u16 hop_limit; /* These two are for the IP header of replies. */
  __u16 traffic_class;
  __u32 mss; /* SG_ANY_MSS unless it is limited. */
};

/* One cache line, which under a flood is only read. */
struct sg_service {
  struct sg_service_config config;
  __u64 stateless_until;
  __u64 counting_from; /* A threshold was just passed, so until then no SYN is counted. */
  __u32 issued[2];     /* By parity, sg_epoch_stamp() of the last epoch with a cookie sent. */
};

/* The line that is written while SYNs and stray segments are counted. */
struct sg_service_load {
  __u64 window_end;
  __u32 syns;
  __u32 half_open; /* The sum of the workers' counts. */
  __u32 strays;
  __u32 reserved[11];
};

/* RFC 5482 section 3, in seconds. */
struct sg_uto_policy {
  __u32 advertise;
  __u32 lower_limit;
  __u32 upper_limit;
  __be16 field; /* ADV_UTO as option 28 carries it; 0 unless ENABLED. */
  __u16 changeable;
};

/* In the prefix map. Its value is 1 for an allowed source and 0 for a denied one. */
struct sg_prefix {
  __u32 bits; /* 32 for `list`, and the prefix's length. */
  __u32 list; /* Twice the service's source_list, and 1 for IPv6. */
  __u64 address[2];
};

#define SG_PENDING_COHORTS 16

/* The pending slots that time out together. */
struct sg_cohort {
  __u64 deadline;
  __u32 slots;
  __u32 generation; /* Changes when the cohort starts afresh, which voids older claims. */
};

/*
 * A service's pending count is the sum over its cohorts that have not timed out. Nothing has to
 * run, or be remembered, for a slot to time out, so none can leak.
 */
struct sg_pending {
  struct sg_cohort cohorts[SG_PENDING_COHORTS];
  struct bpf_spin_lock lock;
};

SG_INLINE __u32 sg_pending_count(const struct sg_pending* pending, __u64 now) {
  __u32 count = 0;
#pragma GCC unroll 1 /* Unrolled, it spills more than the BPF stack can spare. */
  for (int i = 0; i < SG_PENDING_COHORTS; i++) {
    /* The mask is all ones before the deadline. A branch here would cost the verifier dearly. */
    const __u64 live = (__u64)((__s64)(now - pending->cohorts[i].deadline) >> 63);
    count += pending->cohorts[i].slots & (__u32)live;
  }
  return count;
}

#endif
