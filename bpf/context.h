/* What the gate's stages know and decide about one frame, and the state that they all share. */
#ifndef SYNGATE_BPF_CONTEXT_H
#define SYNGATE_BPF_CONTEXT_H

#include "hook.h"
#include "syngate/abi/reasons.h"
#include "syngate/abi/state.h"

struct sg_state sg;

struct {
  __uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
  __uint(max_entries, SG_NO_SERVICE + 1);
  __type(key, __u32);
  __type(value, struct sg_counters);
} sg_counters SEC(".maps");

enum sg_tcp_flag { SG_FIN = 0x01, SG_SYN = 0x02, SG_RST = 0x04, SG_ACK = 0x10 };

/* Offsets count from the Ethernet header. Numbers are in host order. */
struct sg_packet {
  struct sg_flow flow;
  __u32 network;
  __u32 transport;
  __u32 payload;
  __u32 end;    /* Of the IP packet. */
  __u32 length; /* Of the frame. */
  __u32 seq;
  __u32 ack;
  __u16 flags;
  __u16 defect;   /* The reason to drop the frame if it turns out to be ours; otherwise 0. */
  __u16 vlan;     /* The id of the innermost tag, or 0. */
  __u16 vlan_mtu; /* Likewise. */
  __u16 tunnel;   /* Bytes of a tunnel's headers before `network`. */
  __u16 reserved;
};

enum sg_option {
  SG_OPTION_MSS = 1 << 0,
  SG_OPTION_SCALE = 1 << 1,
  SG_OPTION_SACK = 1 << 2,
  SG_OPTION_TIMESTAMPS = 1 << 3,
  SG_OPTION_CAPABLE = 1 << 4, /* A SYN's MP_CAPABLE that we can agree to, or our answer. */
  SG_OPTION_FASTOPEN = 1 << 5,
  SG_OPTION_EXPERIMENTAL = 1 << 6, /* Fast Open came as kind 254. */
  SG_OPTION_UTO = 1 << 7,
  SG_OPTION_KEY_ECHO = 1 << 8, /* MP_CAPABLE with both keys. */
  SG_OPTION_JOIN = 1 << 9,
  SG_OPTION_DSS = 1 << 10,
  SG_OPTION_TCPRST = 1 << 11,
  SG_OPTION_SIGNED = 1 << 12,  /* Presumed, since the listener has a TCP-MD5 or TCP-AO key. */
  SG_OPTION_REFUSAL = 1 << 13, /* With TCPRST: a plain reset, with padding in the option's place. */
};

/* A field holds where its bit is in `present`. `mss` has none; it and timestamps are 0 if absent.
 */
struct sg_options {
  __u64 fastopen_cookie; /* If fastopen_length is 8. */
  __be64 echoed_key;
  __be32 tsval;
  __be32 tsecr;
  __u32 token;
  __u32 subflow_seq; /* Of a DSS mapping, or 0. */
  __u16 present;
  __u16 mss;
  __u8 scale;
  __u8 capable_flags;
  __u8 fastopen_length;
};

/* Our side of a handshake: it becomes a reply, or an admission for the engine. */
struct sg_reply {
  __u64 mptcp_key;
  __u64 fastopen_cookie;
  __u32 iss;
  __u32 irs;
  __be32 tsval;
  __u16 options;        /* In a cookie's admission, `mss` and `scale` are the peer's. */
  __u16 fastopen_queue; /* The most Fast Open requests that a kernel listener keeps. */
  __u16 mss;
  __u16 window;
  __be16 uto;
  __u16 hop; /* By which Linux is to send it. 0 if the gate does. */
  __u8 scale;
  __u8 capable_flags;
  __u8 crowded;        /* The listener's own queue asks for a stateless handshake. */
  __u8 foreign_cookie; /* sg_stamp_reply() will choose `iss`. */
  __u8 may_reopen;     /* A live flow's SYN, which gets an admission all the same. */
  __u8 unfinished;     /* The SYN's sender left its checksum to a device. */
};

struct sg_job {
  struct sg_packet packet;
  struct sg_options options;
  struct sg_reply reply;
  __u64 hash; /* Of the flow, where one was needed. */
  __u64 now;
  __u32 service;
  __u32 events;
  __u32 device; /* Its word of abi/device.h. */
};

SG_INLINE __u32 sg_service_index(const struct sg_job* job) {
  return job->service & (SG_MAX_SERVICES - 1);
}

SG_INLINE struct sg_service* sg_service_of(const struct sg_job* job) {
  return &sg.services[sg_service_index(job)];
}

/* An IPv4 address, or the /64 that one IPv6 host can use. */
SG_INLINE __u64 sg_source_bits(const struct sg_flow* flow) {
  return flow->v6 ? flow->addresses[0] : (__u32)flow->addresses[0];
}

SG_INLINE struct sg_counters* sg_counters_of(__u32 service) {
  return bpf_map_lookup_elem(&sg_counters, &service);
}

SG_INLINE void sg_count_for(__u32 service, __u64 reason) {
  struct sg_counters* counters = sg_counters_of(service);
  if (!__builtin_constant_p(reason)) barrier_var(reason);
  if (counters && reason < SG_REASON_COUNT) counters->reasons[reason]++;
}

SG_INLINE void sg_count(const struct sg_job* job, __u64 reason) {
  sg_count_for(job->service, reason);
}

SG_INLINE void sg_note(struct sg_job* job, enum sg_event event) {
  struct sg_counters* counters = sg_counters_of(job->service);
  if (counters) counters->events[event]++;
  job->events |= 1U << event;
}

#endif
