/* The gate's programs. Each stage returns a reason, and the one exit acts on it and counts it. */
#ifndef SYNGATE_BPF_GATE_H
#define SYNGATE_BPF_GATE_H

#include "classify.h"
#include "deliver.h"
#include "reply.h"
#include "reply_exit.h"
#include "route.h"
#include "source_samples.h"
#include "trace.h"

SG_INLINE bool sg_has_verdict(enum sg_reason reason, enum sg_verdict wanted) {
#define SG_BIT_IF_WANTED(name, label, verdict, help) \
  | (__u64)((verdict) == wanted) << SG_REASON_##name
  return (0 SG_REASONS(SG_BIT_IF_WANTED)) >> (reason & 63) & 1;
}

SG_GLOBAL int sg_observe_syn(const struct sg_job* job, int reason) {
  struct sg_counters* counters = job ? sg_counters_of(job->service) : NULL;
  if (!counters || !sg_is_sampled(&counters->sampler, job->now)) return 0;
  const bool refused = sg_has_verdict(reason, SG_DROP) || sg_has_verdict(reason, SG_REPLY) ||
                       reason == SG_REASON_KERNEL_CLOSED;
  return sg_sample_syn(job, refused, !sg_has_verdict(reason, SG_PASS));
}

/* Samples a SYN that gets no cookie, or the ACK that ends the handshake of a sampled SYN. */
SG_INLINE void sg_observe(const struct sg_job* job, enum sg_reason reason) {
  if (job->service == SG_NO_SERVICE || reason == SG_REASON_NOT_OURS) return;
  if ((job->packet.flags & (SG_SYN | SG_ACK)) != SG_SYN) {
    if (!sg_has_verdict(reason, SG_DROP)) sg_watch_segment(job);
    return;
  }
  /* A SYN of a live flow is a copy, and a frame that is dropped unread has no time. */
  if (reason != SG_REASON_SYN_COOKIE && reason != SG_REASON_SEGMENT && job->now) {
    sg_observe_syn(job, reason);
  }
}

/* A SYN that gets a cookie is sampled here, where its counters are at hand. */
SG_INLINE int sg_counted(const struct sg_job* job, enum sg_reason reason, int action) {
  if (reason != SG_REASON_SYN_COOKIE) {
    sg_count(job, reason);
    return action;
  }
  struct sg_counters* counters = sg_counters_of(job->service);
  if (!counters) return action;
  counters->reasons[SG_REASON_SYN_COOKIE]++;
  if (sg_is_sampled(&counters->sampler, job->now)) sg_sample_syn(job, false, true);
  return action;
}

/* For a frame whose verdict could not be carried out. */
SG_INLINE int sg_give_up(struct sg_frame* frame, const struct sg_job* job, enum sg_reason reason) {
  if (sg.settings.tracing) sg_trace(frame, job, reason, false);
  return sg_counted(job, reason, SG_ACTION_DROP);
}

SG_INLINE int sg_deliver(struct sg_frame* frame, const struct sg_job* job, enum sg_reason reason) {
  const __u32 kind = sg_admission_kind(job, reason);
  __u32 ring = sg_unlikely(sg.settings.retired) ? sg_retired_ring(job, reason) : SG_OWN_RING;
  if (sg_likely(ring == SG_OWN_RING)) {
    if (sg_aim_at_socket(frame, job, reason, kind)) return sg_counted(job, reason, XDP_REDIRECT);
    ring = sg_own_ring(job);
  }
  const enum sg_reason result = sg_deliver_to_ring(frame, job, reason, kind, ring);
  return result == reason ? sg_counted(job, reason, SG_ACTION_DROP) /* The worker has a copy. */
                          : sg_give_up(frame, job, result);
}

SG_INLINE int sg_reply(struct sg_frame* frame, struct sg_job* job, enum sg_reason reason,
                       bool traced) {
  if (sg_unlikely(!sg_route_reply(frame, job))) return sg_give_up(frame, job, SG_REASON_NO_ROUTE);
  if (sg_unlikely(!sg_write_reply(frame, job))) return sg_give_up(frame, job, SG_REASON_NO_ROOM);
  if (traced) sg_trace(frame, job, reason, true);
  if (sg_likely(!job->reply.hop)) return sg_counted(job, reason, sg_send_back(frame));
  sg_note(job, SG_EVENT_REPLY_VIA_LINUX);
  return sg_counted(job, reason, sg_send_by_linux(frame, job->reply.hop));
}

SG_INLINE int sg_act(struct sg_frame* frame, struct sg_job* job, enum sg_reason reason) {
  /* The way of a SYN flood, without the tests below. */
  if (sg_likely(reason == SG_REASON_SYN_COOKIE && !sg.settings.tracing)) {
    return sg_reply(frame, job, SG_REASON_SYN_COOKIE, false);
  }

  const bool traced = sg_unlikely(sg.settings.tracing) && sg_trace(frame, job, reason, false);
  sg_observe(job, reason);
  if (sg_has_verdict(reason, SG_PASS)) return sg_counted(job, reason, SG_ACTION_PASS);
  if (sg_has_verdict(reason, SG_DROP)) return sg_counted(job, reason, SG_ACTION_DROP);
  if (sg_has_verdict(reason, SG_ENGINE)) return sg_deliver(frame, job, reason);
  return sg_reply(frame, job, reason, traced);
}

SEC(SG_SECTION)
int syngate_gate(struct sg_frame* frame) {
  if (sg_is_plainly_not_ours(frame) && sg_likely(!sg.settings.tracing)) {
    sg_count_for(SG_NO_SERVICE, SG_REASON_NOT_OURS);
    return SG_ACTION_PASS;
  }
  struct sg_job job = {.service = SG_NO_SERVICE};
  return sg_act(frame, &job, sg_classify(frame, &job));
}

/* The controller runs this to read the gate's clock, which no system call shows. */
SEC("syscall")
int syngate_clock(__u64* jiffies) {
  *jiffies = bpf_jiffies64();
  return 0;
}

char sg_license[] SEC("license") = "Dual BSD/GPL";

#endif
