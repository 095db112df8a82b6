/* The trace ring's filter and records. */
#ifndef SYNGATE_ABI_TRACE_H
#define SYNGATE_ABI_TRACE_H

#include "syngate/abi/flow.h"

#define SG_TRACE_BYTES 1536
#define SG_TRACE_RING_BYTES (2 << 20)
#define SG_TRACE_ANY 0xffffffffU

struct sg_trace_filter {
  __u64 reasons; /* A bit for each reason. */
  __u64 peer[2]; /* In the mapped form, and masked. */
  __u64 peer_mask[2];
  __u32 service; /* Or SG_TRACE_ANY, as is `port`. */
  __u32 port;    /* Either end's, in network order. */
  __u32 per_second;
  __u32 bytes;
};

struct sg_trace_state {
  struct sg_trace_filter filter;
  __u64 window_end;
  __u64 in_window;
  __u64 lost; /* Matching frames over the rate, or that met a full ring. */
};

struct sg_trace_record {
  __u64 time;          /* CLOCK_MONOTONIC, in nanoseconds. */
  struct sg_flow flow; /* Of the arriving segment, also in the record of its reply. */
  __u32 events;        /* A bit for each event. */
  __u32 length;
  __u32 captured;
  __u16 service;
  __u16 queue;
  __u8 reason;
  __u8 outgoing;
  __u8 tcp_flags;
  __u8 reserved[5];
  __u8 bytes[SG_TRACE_BYTES];
};

#endif
