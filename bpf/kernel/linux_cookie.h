/*
 * Linux's own SYN cookies, the only kind that an MPTCP listener accepts, or before Linux 6.9 any.
 *
 * On most kernels such a cookie is a keyed hash, plus the client's initial sequence number, plus
 * one of four MSS classes. A segment that starts 1 to 3 bytes late then passes Linux's check as a
 * lower class, and the connection opens without those bytes. To rule that out the class must be
 * known from elsewhere: it travels in the timestamp, and without timestamps it is always the
 * lowest.
 *
 *   31-8    7-6     5     4     3-0
 *   time   class   ECN   SACK  scale      Linux reads the lower six bits.
 */
#ifndef SYNGATE_BPF_KERNEL_LINUX_COOKIE_H
#define SYNGATE_BPF_KERNEL_LINUX_COOKIE_H

#include "cookies.h"
#include "kernel/cookie_headers.h"
#include "kernel/shared_maps.h"

#define SG_LINUX_TOP_CLASS 3
#define SG_STAMP_SACK 0x10
#define SG_STAMP_CLASS_SHIFT 6
#define SG_STAMP_PERIOD 0x100

/* The MSS of a class, as the kernel's tables have it. */
SG_INLINE __u32 sg_linux_mss(__u32 v6, __u32 rank) {
  const __u64 table = v6 ? 1220 | 1420 << 16 | 1440ULL << 32 | 8940ULL << 48
                         : 536 | 1300 << 16 | 1440ULL << 32 | 1460ULL << 48;
  return (__u16)(table >> 16 * rank);
}

SG_INLINE __u32 sg_linux_class(__u32 v6, __u32 mss) {
  __u32 rank = SG_LINUX_TOP_CLASS;
  while (rank > 0 && mss < sg_linux_mss(v6, rank)) rank--;
  return rank;
}

/* The latest time with those lower bits, so that the kernel's next timestamp is not before it. */
SG_INLINE __u32 sg_linux_stamp(const struct sg_job* job, __u32 rank) {
  const __u32 agreed = job->reply.options;
  __u32 bits = job->options.scale < SG_MAX_SCALE ? job->options.scale : SG_MAX_SCALE;
  if (!(agreed & SG_OPTION_SCALE)) bits = SG_NO_SCALE;
  if (agreed & SG_OPTION_SACK) bits |= SG_STAMP_SACK;
  bits |= rank << SG_STAMP_CLASS_SHIFT;
  const __u32 now = sg_kernel_milliseconds();
  return now - (now - bits) % SG_STAMP_PERIOD;
}

SG_INLINE void sg_linux_headers(struct sg_headers* headers, const struct sg_job* job, __u16 mss) {
  struct sg_ends ends = {};
  sg_ends_of(&job->packet.flow, &ends);
  sg_headers_init(headers, &ends, mss);
}

/* Gives the reply its sequence number and timestamp. */
SG_GLOBAL int sg_issue_linux_cookie(struct sg_job* job) {
  if (!job) return 0;
  struct sg_reply* reply = &job->reply;
  const __u32 v6 = job->packet.flow.v6;
  __u32 rank = 0;
  if (reply->options & SG_OPTION_TIMESTAMPS) {
    rank = sg_linux_class(v6, job->options.mss);
    reply->tsval = bpf_htonl(sg_linux_stamp(job, rank));
  }
  struct sg_headers syn;
  sg_linux_headers(&syn, job, sg_linux_mss(v6, rank));
  syn.tcp.seq = bpf_htonl(reply->irs);
  reply->iss = syn.v6.version == 6
                   ? bpf_tcp_raw_gen_syncookie_ipv6(&syn.v6, &syn.tcp, SG_HEADERS_TCP_LENGTH)
                   : bpf_tcp_raw_gen_syncookie_ipv4(&syn.v4, &syn.tcp, SG_HEADERS_TCP_LENGTH);
  return 0;
}

SG_INLINE bool sg_linux_accepts(struct sg_headers* ack, __u32 seq) {
  ack->tcp.seq = bpf_htonl(seq);
  return (ack->v6.version == 6 ? bpf_tcp_raw_check_syncookie_ipv6(&ack->v6, &ack->tcp)
                               : bpf_tcp_raw_check_syncookie_ipv4(&ack->v4, &ack->tcp)) == 0;
}

/*
 * Whether an ACK holds a valid cookie at exactly the client's first sequence number. Most kernels
 * accept four neighbouring numbers and do not say which is right, so this tries both ends of the
 * range that the expected class implies. A kernel without that fault, such as 7.3, accepts one.
 */
SG_GLOBAL bool sg_linux_cookie_holds(const struct sg_job* job) {
  if (!job) return false;
  const __u32 rank = (bpf_ntohl(job->options.tsecr) >> SG_STAMP_CLASS_SHIFT) & SG_LINUX_TOP_CLASS;
  struct sg_headers ack;
  sg_linux_headers(&ack, job, 0);
  ack.tcp.ack_seq = bpf_htonl(job->packet.ack);
  const __u32 seq = job->packet.seq;
  if (!sg_linux_accepts(&ack, seq)) return false;
  if (!sg_linux_accepts(&ack, seq + 1) && !sg_linux_accepts(&ack, seq - 1)) return true;
  const __u32 last = seq + rank;
  return sg_linux_accepts(&ack, last) && sg_linux_accepts(&ack, last - SG_LINUX_TOP_CLASS);
}

SG_INLINE bool sg_made_key(const struct sg_job* job, const struct sg_sipstate* secret,
                           __u32 epoch) {
  __u64 key = 0;
  sg_hash_handshake(secret, &job->packet.flow, job->packet.seq - 1,
                    sg_handshake_label(SG_STATEFUL_TERMS, epoch), &key);
  return key == bpf_be64_to_cpu(job->options.echoed_key);
}

/* The kernel would take any echoed key for its own. This cookie does not tell the key's epoch. */
SG_GLOBAL bool sg_echoed_key_holds(const struct sg_job* job) {
  if (!job) return false;
  for (__u32 parity = 0; parity < 2; parity++) {
    const __u32 epoch = sg_live_epoch(sg_phase(job->now), parity);
    const struct sg_epoch_keys* keys = sg_epoch_keys(epoch);
    if (sg_made_key(job, &keys->current, epoch)) return true;
    if (keys->retired_stamp == sg_epoch_stamp(epoch) && sg_made_key(job, &keys->retired, epoch)) {
      return true;
    }
  }
  return false;
}

#endif
