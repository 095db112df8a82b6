/* The end of a segment that the hand-off would drop. bpf/conntrack.bpf.c may get a say first. */
#ifndef SYNGATE_BPF_KERNEL_HANDOFF_VERDICT_H
#define SYNGATE_BPF_KERNEL_HANDOFF_VERDICT_H

#include "trace.h"

/* What the tail call takes along in `skb->cb`. */
#define SG_CB_SERVICE 0
#define SG_CB_REASON 1

SG_INLINE void sg_account(struct __sk_buff* skb, struct sg_job* job, enum sg_reason reason) {
  if (sg_unlikely(sg.settings.tracing)) sg_trace(skb, job, reason, false);
  sg_count(job, reason);
}

#endif
