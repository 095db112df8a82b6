/* Where the gate consults the kernel backend. */
#ifndef SYNGATE_BPF_KERNEL_HOOKS_H
#define SYNGATE_BPF_KERNEL_HOOKS_H

#include "job.h"

/*
 * Sees a kernel service's SYN once its options are read and the reply is drafted. It may narrow
 * the reply and the service's `flags`, or end the matter with a reason.
 */
SG_INLINE enum sg_reason sg_kernel_syn(struct sg_frame* frame, struct sg_job* job, __u32* flags) {
  (void)frame;
  (void)job;
  (void)flags;
  return SG_REASON_KERNEL_SYN;
}

/* The gate lets the SYN through, for KERNEL_SYN or KERNEL_FASTOPEN. */
SG_INLINE void sg_kernel_passed(struct sg_job* job, enum sg_reason reason) {
  (void)job;
  (void)reason;
}

/* Sees a stateless reply just before it is written. Returns the final reason. */
SG_INLINE enum sg_reason sg_kernel_reply(struct sg_frame* frame, struct sg_job* job) {
  (void)frame;
  (void)job;
  return SG_REASON_SYN_COOKIE;
}

#endif
