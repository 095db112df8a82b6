/*
 * Reads what a listener would agree to. Nothing is cached, so a listener may start, stop or change
 * at any moment.
 */
#ifndef SYNGATE_BPF_KERNEL_LISTENER_H
#define SYNGATE_BPF_KERNEL_LISTENER_H

#include <linux/bpf.h>

#include <bpf/bpf_core_read.h>
#include <bpf/bpf_helpers.h>
#include <stdbool.h>

#include "kernel/kernel_structs.h"
#include "sockets.h"
#include "syngate/abi/kernel.h"

#define SG_SOCK_RCVBUF_LOCK 2
#define SG_LINUX_MAX_SCALE 14

/* Null unless the socket listens. */
static __always_inline void* sg_as_listener(struct bpf_sock* sk) {
  return sk->state == BPF_TCP_LISTEN ? bpf_skc_to_tcp_sock(sk) : NULL;
}

/* tcp_full_space(). Before Linux 6.6 a setting gave the share of the buffer that holds data. */
static __always_inline __u32 sg_listener_space(const void* socket,
                                               const struct netns_ipv4___sg* settings) {
  const struct tcp_sock___sg* tp = socket;
  const __u32 buffer = ((const struct sock___sg*)socket)->sk_rcvbuf;
  if (bpf_core_field_exists(tp->scaling_ratio)) return ((__u64)buffer * tp->scaling_ratio) >> 8;
  const int scale = settings->sysctl_tcp_adv_win_scale;
  return scale <= 0 ? buffer >> -scale : buffer - (buffer >> scale);
}

/*
 * The window and the scale of tcp_select_initial_window(). After a Linux cookie the kernel works
 * the scale out again, so the SYN-ACK must have carried the same.
 */
static __always_inline void sg_listener_window(const void* socket, __u32 space,
                                               __u32 largest_buffer, struct sg_listener* listener) {
  const struct sock___sg* sk = socket;
  const struct tcp_sock___sg* tp = socket;
  __u32 clamp = tp->window_clamp;
  bool locked = BPF_CORE_READ_BITFIELD(sk, sk_userlocks) & SG_SOCK_RCVBUF_LOCK;
  if (locked && (clamp == 0 || clamp > space)) clamp = space;
  if (clamp == 0) clamp = 0xffffU << SG_LINUX_MAX_SCALE;

  __u32 window = space < clamp ? space : clamp;
  listener->window = window < 0xffff ? window : 0xffff;

  if (space < largest_buffer) space = largest_buffer;
  if (space > clamp) space = clamp;
  /* Counts the bits above the lowest 16 without a branch, which keeps the verifier's work low. */
  __u32 high = space >> 16;
  high |= high >> 1;
  high |= high >> 2;
  high |= high >> 4;
  high |= high >> 8;
  listener->scale = __builtin_popcount(high);
}

static __always_inline __u32 sg_listener_mark_age(const void* socket, __u32 hz) {
  const struct sock_reuseport___sg* group = ((const struct sock___sg*)socket)->sk_reuseport_cb;
  __u32 mark = ((const struct tcp_sock___sg*)socket)->rx_opt.ts_recent_stamp;
  barrier_var(mark); /* Keeps the two loads apart: one instruction cannot read both types. */
  if (group) mark = group->synq_overflow_ts;
  return hz ? ((__u32)bpf_jiffies64() - mark) / hz : ~0U;
}

static __always_inline bool sg_listener_signs(const struct tcp_sock___sg* tp) {
  return (bpf_core_field_exists(tp->md5sig_info) && tp->md5sig_info) ||
         (bpf_core_field_exists(tp->ao_info) && tp->ao_info);
}

static __always_inline __u8 sg_listener_flags(const void* socket,
                                              const struct netns_ipv4___sg* settings) {
  const struct sock___sg* sk = socket;
  const struct inet_connection_sock___sg* icsk = socket;
  __u8 flags = 0;
  if (settings->sysctl_tcp_sack) flags |= SG_LISTENER_F_SACK;
  if (settings->sysctl_tcp_window_scaling) flags |= SG_LISTENER_F_SCALE;
  if (settings->sysctl_tcp_timestamps) flags |= SG_LISTENER_F_TIMESTAMPS;
  if (icsk->icsk_accept_queue.fastopenq.ctx) {
    flags |= SG_LISTENER_F_OWN_KEY;
  } else if (icsk->icsk_accept_queue.fastopenq.max_qlen > 0) {
    flags |= SG_LISTENER_F_FASTOPEN;
  }
  if (sk->sk_ack_backlog > sk->sk_max_ack_backlog) flags |= SG_LISTENER_F_FULL;
  return flags;
}

/* `socket` comes from sg_as_listener(). */
static __always_inline void sg_listener_read(const void* socket, const struct sg_kernel_host* host,
                                             struct sg_listener* listener) {
  const struct tcp_sock___sg* tp = socket;
  const struct inet_connection_sock___sg* icsk = socket;
  const struct netns_ipv4___sg* settings =
      &((const struct sock_common___sg*)socket)->skc_net.net->ipv4;
  bool mptcp = bpf_core_field_exists(tp->is_mptcp) && tp->is_mptcp;
  const bool linux_cookie = mptcp || host->linux_cookie_only;
  __u32 rmem = settings->sysctl_tcp_rmem[2];

  listener->kind = mptcp ? SG_LISTENER_MPTCP : SG_LISTENER_TCP;
  listener->backlog = ((const struct sock___sg*)socket)->sk_max_ack_backlog;
  listener->half_open = icsk->icsk_accept_queue.qlen.counter;
  listener->fastopen_queue = icsk->icsk_accept_queue.fastopenq.max_qlen;
  listener->mss = tp->rx_opt.user_mss;
  listener->flags = sg_listener_flags(socket, settings);
  if (linux_cookie) listener->flags |= SG_LISTENER_F_LINUX_COOKIE;
  listener->mark_age_s = linux_cookie ? sg_listener_mark_age(socket, host->hz) : 0;
  sg_listener_window(socket, sg_listener_space(socket, settings),
                     rmem > host->rmem_max ? rmem : host->rmem_max, listener);

  if (sg_listener_signs(tp)) {
    listener->obstacle = SG_OBSTACLE_SIGNATURES;
  } else if (!settings->sysctl_tcp_syncookies) {
    listener->obstacle = SG_OBSTACLE_NO_SYNCOOKIES;
  } else if (linux_cookie && settings->sysctl_tcp_timestamps == 1) {
    listener->obstacle = SG_OBSTACLE_RANDOM_TIMESTAMPS;
  } else if (listener->mark_age_s >= SG_MARK_USABLE_S) {
    listener->obstacle = SG_OBSTACLE_STALE_MARK;
  } else {
    listener->obstacle = SG_OBSTACLE_NONE;
  }
}

#endif
