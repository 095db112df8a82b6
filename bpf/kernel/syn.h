/* The gate's decisions about a kernel service's SYN. Each follows from the socket behind it. */
#ifndef SYNGATE_BPF_KERNEL_SYN_H
#define SYNGATE_BPF_KERNEL_SYN_H

#include "checksum.h"
#include "kernel/firewall.h"
#include "kernel/linux_cookie.h"
#include "kernel/mss_clamp.h"
#include "kernel/shared_maps.h"

#define SG_JOIN_WINDOWS_PER_SECOND 10

struct sg_join_budget {
  __u64 window_end;
  __u32 taken;
};

struct {
  __uint(type, BPF_MAP_TYPE_ARRAY);
  __uint(max_entries, SG_MAX_SERVICES);
  __type(key, __u32);
  __type(value, struct sg_join_budget);
} sg_joins SEC(".maps");

SG_GLOBAL int sg_remember_passed(const struct sg_job* job) {
  if (!job) return 0;
  const __u64 hash = sg_flow_hash(&sg.settings.table_key, &job->packet.flow);
  __u64* passed = sg_passed_place(hash);
  if (passed) *passed = sg_passed_word(hash, job->packet.seq);
  return 0;
}

/* The kernel's tokens are unknown here. Once the budget is spent, a flood only reads it. */
SG_INLINE bool sg_join_allowed(const struct sg_job* job) {
  const __u32 limit = SG_KERNEL_JOIN_RATE / SG_JOIN_WINDOWS_PER_SECOND;
  const __u32 service = job->service;
  struct sg_join_budget* budget = bpf_map_lookup_elem(&sg_joins, &service);
  if (!budget) return false;
  if (job->now >= budget->window_end) {
    budget->window_end = job->now + sg.settings.second / SG_JOIN_WINDOWS_PER_SECOND;
    budget->taken = 0;
  }
  return budget->taken < limit && __sync_fetch_and_add(&budget->taken, 1) < limit;
}

/*
 * Returns SG_UNDECIDED with the listener read. Only the kernel can settle a SYN for a flow that it
 * has already, such as one in TIME-WAIT: a hand-off would collide with the old socket.
 */
SG_GLOBAL int sg_find_listener(struct sg_frame* frame, const struct sg_flow* flow,
                               const struct sg_kernel_host* host, struct sg_listener* listener) {
  if (!flow || !host || !listener) return SG_REASON_KERNEL_CLOSED;
  struct sg_ends ends = {};
  sg_ends_of(flow, &ends);
  struct bpf_sock* sk = sg_socket_find(frame, &ends);
  if (!sk) return SG_REASON_KERNEL_CLOSED;
  const void* socket = sg_as_listener(sk);
  if (socket) sg_listener_read(socket, host, listener);
  bpf_sk_release(sk);
  return socket ? SG_UNDECIDED : SG_REASON_KERNEL_KNOWN_FLOW;
}

/* Takes out of the drafted reply whatever the listener would not agree to. */
SG_GLOBAL int sg_fit_reply(struct sg_reply* reply, const struct sg_listener* listener,
                           const struct sg_kernel_host* host) {
  if (!reply || !listener || !host) return 0;
  if (!(listener->flags & SG_LISTENER_F_SACK)) reply->options &= ~SG_OPTION_SACK;
  if (!(listener->flags & SG_LISTENER_F_SCALE)) reply->options &= ~SG_OPTION_SCALE;
  if (!(listener->flags & SG_LISTENER_F_TIMESTAMPS)) reply->options &= ~SG_OPTION_TIMESTAMPS;
  if (listener->mss && listener->mss < reply->mss) reply->mss = listener->mss;
  if (listener->window < reply->window) reply->window = listener->window;
  reply->scale = listener->scale;
  reply->fastopen_queue = listener->fastopen_queue < 0xffff ? listener->fastopen_queue : 0xffff;
  if (listener->kind == SG_LISTENER_MPTCP) {
    if (host->mptcp_checksum) reply->capable_flags |= SG_CAPABLE_CHECKSUM;
    if (host->mptcp_deny_join) reply->capable_flags |= SG_CAPABLE_NO_JOINS;
  } else {
    reply->options &= ~SG_OPTION_CAPABLE;
  }
  if (!(listener->flags & SG_LISTENER_F_LINUX_COOKIE)) return 0;
  reply->foreign_cookie = 1;
  /* Linux's cookie keeps these two in the timestamp. */
  if (!(reply->options & SG_OPTION_TIMESTAMPS)) {
    reply->options &= ~(SG_OPTION_SACK | SG_OPTION_SCALE);
  }
  return 0;
}

/*
 * Sees a kernel service's SYN once its options are read and the reply is drafted. It may narrow
 * the reply and the service's `flags`, or end the matter with a reason.
 */
SG_INLINE enum sg_reason sg_kernel_syn(struct sg_frame* frame, struct sg_job* job, __u32* flags) {
  const struct sg_kernel_host* host = sg_kernel_host();
  if (!host) return SG_REASON_KERNEL_FALLBACK;
  struct sg_listener listener = {};
  const enum sg_reason reason = sg_find_listener(frame, &job->packet.flow, host, &listener);
  if (reason != SG_UNDECIDED) return reason;

  /* Beside MP_CAPABLE, Linux checks no token and makes an ordinary request. */
  const __u32 mptcp = job->options.present & (SG_OPTION_JOIN | SG_OPTION_CAPABLE);
  if (sg_unlikely(mptcp == SG_OPTION_JOIN) && listener.kind == SG_LISTENER_MPTCP) {
    return sg_join_allowed(job) ? SG_REASON_KERNEL_JOIN : SG_REASON_KERNEL_JOIN_LIMIT;
  }
  const __u32 firewall = sg_firewall_flags(&job->packet.flow) & SG_FIREWALL_OBSTACLE;
  if (sg_unlikely(listener.obstacle | host->leaving | firewall)) {
    if (listener.obstacle == SG_OBSTACLE_SIGNATURES) job->options.present |= SG_OPTION_SIGNED;
    return SG_REASON_KERNEL_FALLBACK;
  }
  if (sg_unlikely(listener.flags & SG_LISTENER_F_FULL)) return SG_REASON_KERNEL_BUSY;
  if (!(listener.flags & SG_LISTENER_F_FASTOPEN)) *flags &= ~SG_SERVICE_FASTOPEN;
  /* With its SYN queue full the kernel would turn to cookies, and so switch Fast Open off. */
  job->reply.crowded = listener.half_open > listener.backlog / 2 ||
                       listener.half_open > sg_service_of(job)->config.half_open_limit;
  sg_fit_reply(&job->reply, &listener, host);
  /* These two also limit what the socket sends, which it will take from the cookie alone. */
  __u32 most = sg_service_of(job)->config.mss;
  if (sg_unlikely(listener.mss) && listener.mss < most) most = listener.mss;
  if (sg_unlikely(job->options.mss > most)) {
    const __u32 least = sg_cookie_mss(job->packet.flow.v6, 0);
    job->options.mss = most > least ? most : least;
  }
  return SG_UNDECIDED;
}

/* Lowers the 16-bit field at `offset` of a SYN's TCP header to `most`. */
SG_INLINE void sg_lower_field(struct sg_frame* frame, const struct sg_packet* packet, __u32 offset,
                              __u32 most) {
  const bool finished =
      !sg_checksum_is_unfinished(frame, packet) || sg_checksum_holds(frame, packet);
  __u8* checksum = sg_at(frame, packet->transport + SG_TCP_CHECKSUM);
  __u8* field = sg_at(frame, packet->transport + offset);
  if (checksum + 2 > sg_end(frame) || field + 2 > sg_end(frame)) return;
  const __u16 before = sg_u16(field);
  if (bpf_ntohs(before) <= most) return;
  const __u16 after = bpf_htons(most);
  sg_u16(field) = after;
  if (!finished) return;
  /* RFC 1624. */
  sg_u16(checksum) =
      sg_checksum((__u64)(sg_u16(checksum) ^ 0xffff) + (sg_as_summed(before, offset) ^ 0xffff) +
                  sg_as_summed(after, offset));
}

/*
 * Linux answers Fast Open data with ten segments, where RFC 7413 4.2.2 allows RFC 3390's window. It
 * also keeps within the window of the SYN, until the client's ACK shows the true one.
 */
SG_INLINE void sg_narrow_window(struct sg_frame* frame, const struct sg_packet* packet,
                                __u32 most) {
  sg_lower_field(frame, packet, SG_TCP_WINDOW, most);
}

SG_INLINE void sg_clamp_syn(struct sg_frame* frame, const struct sg_job* job) {
  const struct sg_packet* packet = &job->packet;
  const __u32 at = sg_find_mss(frame, packet->transport + SG_TCP_SIZE, packet->payload);
  if (at) sg_lower_field(frame, packet, at - packet->transport, sg_service_of(job)->config.mss);
}

/* Gives a stateless reply the numbers that the listener will need to see echoed. */
SG_GLOBAL int sg_stamp_reply(struct sg_job* job) {
  const struct sg_kernel_host* host = sg_kernel_host();
  if (!job || !host) return 0;
  struct sg_reply* reply = &job->reply;
  if (!reply->foreign_cookie) {
    /* On the kernel's clock, the echo gives the new socket a true first round-trip time. */
    if (reply->options & SG_OPTION_TIMESTAMPS) {
      reply->tsval = bpf_htonl(sg_kernel_milliseconds() + host->timestamp_offset);
    }
    return 0;
  }
  /*
   * Where timestamps gave way to a Fast Open cookie, the scale would be lost with them, and SACK
   * and the MSS too. Giving up the scale alone makes room for them.
   */
  if (!(reply->options & SG_OPTION_TIMESTAMPS) &&
      (reply->options & (SG_OPTION_SACK | SG_OPTION_SCALE))) {
    reply->options &= ~(SG_OPTION_SCALE | SG_OPTION_UTO);
    reply->options |= SG_OPTION_TIMESTAMPS;
  }
  return sg_issue_linux_cookie(job);
}

#endif
