/* Decides about SYNs, and about other segments that no worker has a live flow for. */
#ifndef SYNGATE_BPF_HANDSHAKE_H
#define SYNGATE_BPF_HANDSHAKE_H

#include "checksum.h"
#include "cookie_flows.h"
#include "device.h"
#include "fastopen.h"
#include "lookup.h"
#include "syngate/abi/admission.h"
#include "thresholds.h"
#include "uto_policies.h"

/* The build for engine services alone leaves the kernel backend out. */
#ifdef SG_KERNEL
#include "kernel/syn.h"
#else
#define sg_kernel_syn(frame, job, flags) SG_REASON_KERNEL_SYN
#define sg_remember_passed(job) ((void)(job))
#define sg_narrow_window(frame, packet, most) ((void)(frame))
#define sg_clamp_syn(frame, job) ((void)(frame))
#define sg_stamp_reply(job) ((void)(job))
#endif

SG_INLINE enum sg_reason sg_check_source(const struct sg_frame* frame, const struct sg_job* job,
                                         const struct sg_service* service) {
  if (sg_unlikely(sg_bad_address(frame, &job->packet.flow))) return SG_REASON_BAD_ADDRESS;
  return sg_is_refused(&job->packet.flow, service) ? SG_REASON_DENIED : SG_UNDECIDED;
}

/* Agrees to what the SYN offers and the service has, but for Fast Open. */
SG_INLINE void sg_draft_reply(struct sg_job* job, const struct sg_service* service, __u32 flags) {
  struct sg_reply* reply = &job->reply;
  __u32 offered = SG_OPTION_SCALE | SG_OPTION_SACK | SG_OPTION_TIMESTAMPS;
  if (flags & SG_SERVICE_MPTCP) offered |= SG_OPTION_CAPABLE;
  reply->options = SG_OPTION_MSS | (offered & job->options.present);
  reply->capable_flags =
      service->config.capable_flags | (job->options.capable_flags & SG_CAPABLE_CHECKSUM);
  reply->mss = sg_mtu(job) - SG_TCP_SIZE - (job->packet.flow.v6 ? SG_IPV6_SIZE : SG_IPV4_SIZE);
  if (sg_unlikely(service->config.mss < reply->mss)) reply->mss = service->config.mss;
  reply->window = SG_SYNACK_WINDOW;
  reply->scale = SG_WINDOW_SCALE;
  if (sg_unlikely(flags & SG_SERVICE_UTO)) {
    reply->uto = sg_uto_field(job);
    if (reply->uto) reply->options |= SG_OPTION_UTO;
  }
}

/* An MP_JOIN SYN. An unknown token is refused with a reset (RFC 8684 3.2). */
SG_GLOBAL int sg_on_join(struct sg_frame* frame, struct sg_job* job, __u32 flags) {
  if (!job) return SG_UNDECIDED;
  if (sg_find_flow(sg_token_hash(&sg.settings.table_key, job->options.token))) {
    sg_choose_stateful_numbers(job, sg_current_epoch(job->now));
    return SG_REASON_JOIN;
  }
  if (!(flags & SG_SERVICE_MPTCP)) return SG_UNDECIDED;
  if (!sg_is_intact(frame, job)) return SG_REASON_BAD_CHECKSUM;
  job->reply.options = SG_OPTION_TCPRST;
  return SG_REASON_JOIN_REFUSED;
}

/* Whether the SYN's data is to be taken, if there is a slot for it. */
SG_INLINE bool sg_wants_slot(struct sg_job* job, __u32 flags, bool stateless) {
  if (!(flags & SG_SERVICE_FASTOPEN)) return false;
  if ((job->options.present & SG_OPTION_FASTOPEN) && sg_check_fastopen(job)) return true;
  return (flags & SG_SERVICE_COOKIELESS) && !stateless && job->packet.end > job->packet.payload;
}

/* For a SYN that a listener will get. Linux may take its data for reasons of its own. */
SG_GLOBAL int sg_pass_syn(struct sg_frame* frame, const struct sg_job* job, int reason) {
  if (!job) return reason;
  sg_remember_passed(job);
  if (sg_unlikely(sg_service_of(job)->config.mss != SG_ANY_MSS)) sg_clamp_syn(frame, job);
  if (job->options.present & SG_OPTION_SIGNED) return reason; /* A signature covers the window. */
  if ((job->options.present & SG_OPTION_FASTOPEN) || job->packet.end > job->packet.payload) {
    sg_narrow_window(frame, &job->packet, sg_initial_window(job));
  }
  return reason;
}

SG_INLINE enum sg_reason sg_answer_statelessly(struct sg_frame* frame, struct sg_job* job,
                                               struct sg_service* service, bool kernel) {
  if (!sg_is_intact(frame, job)) return SG_REASON_BAD_CHECKSUM;
  struct sg_reply* reply = &job->reply;
  /* Beside these two, timestamps do not fit in 40 bytes. */
  if ((reply->options & SG_OPTION_FASTOPEN) && (reply->options & SG_OPTION_CAPABLE)) {
    reply->options &= ~SG_OPTION_TIMESTAMPS;
  }
  if (!sg_issue_cookie(job, service)) return SG_REASON_TINY_MSS;
  if (kernel) sg_stamp_reply(job);
  return SG_REASON_SYN_COOKIE;
}

SG_INLINE enum sg_reason sg_on_syn(struct sg_frame* frame, struct sg_job* job,
                                   struct sg_service* service, bool joins_only) {
  sg_read_options(frame, &job->packet, &job->options, true);
  const bool join = job->options.present & SG_OPTION_JOIN;
  if (sg_unlikely(joins_only) && !join) return SG_REASON_NOT_OURS;
  enum sg_reason reason = sg_check_source(frame, job, service);
  if (reason != SG_UNDECIDED) return reason;

  __u32 flags = service->config.flags;
  const bool kernel = flags & SG_SERVICE_KERNEL;
  job->reply.irs = job->packet.seq;
  if (sg_unlikely(join) && !kernel) {
    reason = sg_on_join(frame, job, flags);
    if (reason != SG_UNDECIDED) return reason;
  }
  if (sg_unlikely(flags & SG_SERVICE_REFUSING)) {
    job->reply.options = SG_OPTION_TCPRST | SG_OPTION_REFUSAL;
    return sg_is_intact(frame, job) ? SG_REASON_BACKEND_DOWN : SG_REASON_BAD_CHECKSUM;
  }
  sg_draft_reply(job, service, flags);
  if (kernel) {
    reason = sg_kernel_syn(frame, job, &flags);
    if (reason == SG_REASON_KERNEL_KNOWN_FLOW || reason == SG_REASON_KERNEL_JOIN ||
        reason == SG_REASON_KERNEL_FALLBACK) {
      return sg_pass_syn(frame, job, reason);
    }
    if (reason != SG_UNDECIDED) return reason;
  }

  bool stateless = sg_syn_is_stateless(job, service);
  if (sg_wants_slot(job, flags, stateless)) {
    if (sg_claim_slot(job)) {
      return kernel ? sg_pass_syn(frame, job, SG_REASON_KERNEL_FASTOPEN) : SG_REASON_FASTOPEN;
    }
    stateless |= kernel; /* The kernel would take the data. */
  }
  if (sg_likely(stateless)) return sg_answer_statelessly(frame, job, service, kernel);
  if (kernel) return sg_pass_syn(frame, job, SG_REASON_KERNEL_SYN);
  sg_choose_stateful_numbers(job, sg_current_epoch(job->now));
  return SG_REASON_SYN;
}

/*
 * A SYN of a live flow. A reset ahead of it in the worker's ring may yet end that flow, so it takes
 * along what would open the next, unless too many handshakes are in progress.
 */
SG_GLOBAL int sg_on_syn_of_live_flow(struct sg_frame* frame, struct sg_job* job) {
  if (!job) return SG_REASON_SEGMENT;
  const struct sg_service* service = sg_service_of(job);
  if (sg.loads[sg_service_index(job)].half_open > service->config.half_open_limit ||
      (service->config.flags & SG_SERVICE_KERNEL) ||
      sg_check_source(frame, job, service) != SG_UNDECIDED) {
    return SG_REASON_SEGMENT;
  }
  sg_read_any_options(frame, &job->options, job->packet.transport + SG_TCP_SIZE,
                      job->packet.payload);
  if (job->options.present & SG_OPTION_JOIN) return SG_REASON_SEGMENT;
  job->reply.irs = job->packet.seq;
  job->reply.may_reopen = 1;
  sg_draft_reply(job, service, service->config.flags);
  sg_choose_stateful_numbers(job, sg_current_epoch(job->now));
  return SG_REASON_SEGMENT;
}

/*
 * A segment for an engine service that is no SYN. While it might belong to a handshake that a
 * cookie stands for, it must get no reset: its sender recovers by retransmitting.
 */
SG_INLINE enum sg_reason sg_on_unknown_segment(struct sg_frame* frame, struct sg_job* job,
                                               const struct sg_service* service, bool lingering) {
  const __u32 kind = job->packet.flags & (SG_SYN | SG_RST | SG_ACK);
  if (kind & SG_RST) {
    if (kind & SG_SYN) return SG_REASON_BAD_FLAGS;
    return lingering                ? SG_REASON_SEGMENT
           : sg_follows_cookie(job) ? SG_REASON_BEHIND_COOKIE
                                    : SG_REASON_STRAY_RESET;
  }
  if (kind != SG_ACK && lingering) return SG_REASON_SEGMENT;
  if (!(kind & SG_ACK)) return SG_REASON_BAD_FLAGS;
  const enum sg_reason refusal = sg_check_source(frame, job, service);
  if (refusal != SG_UNDECIDED) return lingering ? SG_REASON_SEGMENT : refusal;

  const __u32 epoch = sg_cookie_epoch(job);
  const bool cookies = sg_accepts_cookies(service, epoch);
  if (cookies && kind == SG_ACK) {
    /* Asked first, so that the hash hides the wait for memory. */
    const bool follows = sg_follows_cookie(job);
    sg_read_options(frame, &job->packet, &job->options, false);
    const enum sg_reason reason =
        sg_check_cookie(job, epoch, service->config.flags & SG_SERVICE_MPTCP);
    if (reason == SG_REASON_COOKIE) sg_note_opened(job);
    if (reason != SG_REASON_BAD_COOKIE) return reason;
    if (follows) return SG_REASON_BEHIND_COOKIE;
  }
  if (lingering) return SG_REASON_SEGMENT;
  if (!cookies && job->now >= service->stateless_until) {
    return sg_stray_allowed(job) ? SG_REASON_STRAY : SG_REASON_STRAY_LIMIT;
  }
  return kind == SG_ACK ? SG_REASON_BAD_COOKIE : SG_REASON_BAD_FLAGS;
}

#endif
