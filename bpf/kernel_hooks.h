/* Where the gate consults the kernel backend. The build for engine services alone leaves it out. */
#ifndef SYNGATE_BPF_KERNEL_HOOKS_H
#define SYNGATE_BPF_KERNEL_HOOKS_H

#include "job.h"

#ifdef SG_KERNEL
#include "kernel/syn.h"
#else
#define sg_kernel_syn(frame, job, flags) ((void)(frame), SG_REASON_KERNEL_SYN)
#define sg_remember_passed(job) ((void)(job))
#define sg_stamp_reply(job) ((void)(job))
#endif

/* The gate lets the SYN through, for KERNEL_SYN or KERNEL_FASTOPEN. */
SG_INLINE void sg_kernel_passed(struct sg_job* job, enum sg_reason reason) {
  (void)reason;
  sg_remember_passed(job);
}

/* Sees a stateless reply just before it is written. Returns the final reason. */
SG_INLINE enum sg_reason sg_kernel_reply(struct sg_frame* frame, struct sg_job* job) {
  (void)frame;
  sg_stamp_reply(job);
  return SG_REASON_SYN_COOKIE;
}

#endif
