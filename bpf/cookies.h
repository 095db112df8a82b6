/* Makes and checks the numbers of a handshake. */
#ifndef SYNGATE_BPF_COOKIES_H
#define SYNGATE_BPF_COOKIES_H

#include "options.h"

SG_INLINE const struct sg_keys* sg_keys(void) {
  return &sg.keys[sg_read_once(sg.settings.key_bank) % SG_KEY_BANKS];
}

SG_INLINE __u64 sg_phase(__u64 now) {
  return now * sg.settings.phase_step + sg.settings.phase_offset;
}

SG_INLINE __u32 sg_current_epoch(__u64 now) { return sg_phase(now) >> SG_PHASE_SHIFT; }

SG_INLINE const struct sg_epoch_keys* sg_epoch_keys(__u32 epoch) {
  return &sg_keys()->epochs[epoch % SG_EPOCH_SLOTS];
}

/*
 * Each hash is a function of its own, so that its state has the registers to itself. BPF has no
 * rotation, so a SipHash round takes 32 instructions, and rounds are most of what a SYN costs.
 * The four for `mptcp_key` are spent only where it is not null.
 */
SG_OUTLINE __u64 sg_hash_handshake(const struct sg_sipstate* key, const struct sg_flow* flow,
                                   __u32 irs, __u64 label, __u64* mptcp_key) {
  struct sg_sipstate state = *key;
  const __u64 hash = sg_handshake_hash(&state, flow, irs, label);
  if (mptcp_key) *mptcp_key = sg_sip_second_half(&state);
  return hash;
}

SG_OUTLINE __u64 sg_hash_fastopen(const struct sg_sipstate* key, const struct sg_flow* flow) {
  return sg_fastopen_cookie(key, flow);
}

/* Sets the reply's sequence number, timestamp and MPTCP key. */
SG_INLINE void sg_choose_numbers(struct sg_job* job, __u32 terms, __u32 epoch) {
  struct sg_reply* reply = &job->reply;
  __u64* mptcp_key = NULL;
  if (reply->options & SG_OPTION_CAPABLE) {
    mptcp_key = &reply->mptcp_key;
    sg_note(job, SG_EVENT_MPTCP_SYN);
  }
  const __u64 hash = sg_hash_handshake(&sg_epoch_keys(epoch)->current, &job->packet.flow,
                                       reply->irs, sg_handshake_label(terms, epoch), mptcp_key);
  reply->iss = sg_cookie(terms, hash);
  reply->tsval = hash >> 32;
}

/* Sets the sequence number and the MPTCP key for a worker. */
SG_GLOBAL int sg_choose_stateful_numbers(struct sg_job* job, __u32 epoch) {
  if (!job) return 0;
  if (job->reply.options & SG_OPTION_CAPABLE) sg_choose_numbers(job, SG_STATEFUL_TERMS, epoch);
  const __u64 hash = sg_hash_handshake(&sg.settings.sequence_key, &job->packet.flow, 0, 0, NULL);
  job->reply.iss = sg_initial_sequence(hash, bpf_ktime_get_ns());
  return 0;
}

/* The index of the largest MSS that a cookie holds and the peer takes, or -1. */
SG_INLINE int sg_mss_index(__u32 v6, __u32 mss) {
  if (!mss) return v6 ? 2 : 1; /* The defaults, 1220 and 536 (RFC 9293 3.7.1). */
#pragma unroll
  for (int index = SG_MSS_CHOICES - 1; index >= 0; index--) {
    if (mss >= sg_cookie_mss(v6, index)) return index;
  }
  return -1;
}

/* Puts a SYN cookie in the reply. False if the peer's MSS is too small for one. */
SG_INLINE bool sg_issue_cookie(struct sg_job* job, struct sg_service* service) {
  const __u32 mss = job->options.mss;
  const int mss_index = job->packet.flow.v6 ? sg_mss_index(1, mss) : sg_mss_index(0, mss);
  if (sg_unlikely(mss_index < 0)) return false;
  const __u32 agreed = job->reply.options;
  __u32 scale = job->options.scale;
  if (scale > SG_MAX_SCALE) scale = SG_MAX_SCALE; /* RFC 7323 2.3 */
  if (!(agreed & SG_OPTION_SCALE)) scale = SG_NO_SCALE;

  const __u32 epoch = sg_current_epoch(job->now);
  __u32* issued = &service->issued[epoch & 1];
  if (sg_unlikely(*issued != sg_epoch_stamp(epoch))) *issued = sg_epoch_stamp(epoch);
  const __u32 terms = sg_terms(epoch, mss_index, scale, !!(agreed & SG_OPTION_SACK));
  sg_choose_numbers(job, job->reply.foreign_cookie ? SG_STATEFUL_TERMS : terms, epoch);
  return true;
}

/* The epoch that the cookie in the segment's acknowledgement would belong to. */
SG_INLINE __u32 sg_cookie_epoch(const struct sg_job* job) {
  const __u32 terms = (job->packet.ack - 1) >> SG_COOKIE_MAC_BITS;
  return sg_live_epoch(sg_phase(job->now), sg_terms_parity(terms));
}

/* In `auto`, only an epoch in which the service sent cookies has valid ones. */
SG_INLINE bool sg_accepts_cookies(const struct sg_service* service, __u32 epoch) {
  return (service->config.flags & SG_SERVICE_ALWAYS_STATELESS) ||
         service->issued[epoch & 1] == sg_epoch_stamp(epoch);
}

SG_INLINE bool sg_try_cookie(struct sg_job* job, const struct sg_sipstate* key, __u32 irs,
                             __u32 epoch, __u64* mptcp_key) {
  const __u32 cookie = job->packet.ack - 1;
  const __u32 terms = cookie >> SG_COOKIE_MAC_BITS;
  const __u64 hash =
      sg_hash_handshake(key, &job->packet.flow, irs, sg_handshake_label(terms, epoch), mptcp_key);
  job->reply.irs = irs;
  return sg_cookie(terms, hash) == cookie;
}

/*
 * The client's initial sequence number lies just before the segment, or where a DSS mapping puts
 * it (draft-paasch-mptcp-syncookies 3.2). A segment gets two tries at most, so a guess wins once
 * in 2^22 at best. The second is for a replaced secret, or else for segments that were coalesced
 * under the later one's mapping (3.1.6).
 */
SG_INLINE bool sg_cookie_holds(struct sg_job* job, __u32 epoch, bool mptcp) {
  const struct sg_epoch_keys* keys = sg_epoch_keys(epoch);
  __u64* key = mptcp ? &job->reply.mptcp_key : NULL;
  const __u32 seq = job->packet.seq;
  const __u32 offset = mptcp && job->options.subflow_seq ? job->options.subflow_seq : 1;
  if (sg_try_cookie(job, &keys->current, seq - offset, epoch, key)) return true;
  if (sg_unlikely(keys->retired_stamp == sg_epoch_stamp(epoch))) {
    return sg_try_cookie(job, &keys->retired, seq - offset, epoch, key);
  }
  return offset != 1 && sg_try_cookie(job, &keys->current, seq - 1, epoch, key);
}

/*
 * Checks an ACK whose options are read. Returns BAD_COOKIE, BAD_MPTCP_KEY, or COOKIE with the
 * handshake's terms in the reply.
 */
SG_INLINE enum sg_reason sg_check_cookie(struct sg_job* job, __u32 epoch, bool mptcp) {
  mptcp = mptcp && (job->options.present & (SG_OPTION_KEY_ECHO | SG_OPTION_DSS));
  if (!sg_cookie_holds(job, epoch, mptcp)) return SG_REASON_BAD_COOKIE;

  struct sg_reply* reply = &job->reply;
  reply->iss = job->packet.ack - 1;
  const __u32 terms = reply->iss >> SG_COOKIE_MAC_BITS;
  reply->mss = sg_cookie_mss(job->packet.flow.v6, sg_terms_mss_index(terms));
  reply->options = sg_terms_sack(terms) ? SG_OPTION_SACK : 0;
  if (sg_terms_scale(terms) != SG_NO_SCALE) {
    reply->options |= SG_OPTION_SCALE;
    reply->scale = sg_terms_scale(terms);
  }
  if (!mptcp) return SG_REASON_COOKIE;
  reply->options |= SG_OPTION_CAPABLE;
  if (job->options.present & SG_OPTION_KEY_ECHO) {
    if (bpf_be64_to_cpu(job->options.echoed_key) != reply->mptcp_key) {
      return SG_REASON_BAD_MPTCP_KEY;
    }
    sg_note(job, SG_EVENT_MPTCP_KEY_VERIFIED);
  }
  if (reply->irs + 1 != job->packet.seq) sg_note(job, SG_EVENT_MPTCP_START_INFERRED);
  return SG_REASON_COOKIE;
}

#endif
