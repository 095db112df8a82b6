/* Hands frames to the workers' AF_XDP sockets. */
#ifndef SYNGATE_BPF_DELIVER_H
#define SYNGATE_BPF_DELIVER_H

#include "job.h"
#include "syngate/abi/admission.h"

#ifdef SG_TC

/* AF_XDP cannot be reached from TC. */
SG_INLINE enum sg_reason sg_aim_at_worker(struct sg_frame* frame, const struct sg_job* job,
                                          enum sg_reason reason) {
  (void)frame;
  (void)job;
  (void)reason;
  return SG_REASON_NO_SOCKET;
}

SG_INLINE int sg_deliver(struct sg_frame* frame, const struct sg_job* job, enum sg_reason reason) {
  (void)frame;
  (void)job;
  (void)reason;
  return SG_ACTION_DROP;
}

#else

struct {
  __uint(type, BPF_MAP_TYPE_XSKMAP);
  __uint(max_entries, SG_MAX_QUEUES);
  __type(key, __u32);
  __type(value, __u32);
} sg_sockets SEC(".maps");

/* The kind of admission that goes with a reason, or 0 for a bare frame. */
SG_INLINE __u8 sg_admission_kind(const struct sg_job* job, enum sg_reason reason) {
  switch (reason) {
    case SG_REASON_SEGMENT: return job->reply.may_reopen ? SG_ADMIT_SYN : 0;
    case SG_REASON_SYN: return SG_ADMIT_SYN;
    case SG_REASON_FASTOPEN: return SG_ADMIT_FASTOPEN;
    case SG_REASON_COOKIE: return SG_ADMIT_COOKIE;
    case SG_REASON_JOIN: return SG_ADMIT_JOIN;
    case SG_REASON_STRAY: return SG_ADMIT_STRAY;
    default: return 0;
  }
}

/* Chooses the queue's socket. Returns `reason`, or why the frame cannot get there. */
SG_INLINE enum sg_reason sg_aim_at_worker(struct sg_frame* frame, const struct sg_job* job,
                                          enum sg_reason reason) {
  const __u32 note = sg_admission_kind(job, reason) ? sizeof(struct sg_admission) : 0;
  if (job->packet.length + note > sg.settings.frame_limit) return SG_REASON_TOO_LARGE;
  if (bpf_redirect_map(&sg_sockets, sg_queue(frame), XDP_DROP) != XDP_REDIRECT) {
    return SG_REASON_NO_SOCKET;
  }
  return reason;
}

SG_GLOBAL bool sg_write_admission(struct sg_frame* frame, const struct sg_job* job, __u32 kind) {
  if (!job || bpf_xdp_adjust_head(frame, -(int)sizeof(struct sg_admission))) return false;
  struct sg_admission* admission = (struct sg_admission*)sg_begin(frame);
  if ((__u8*)(admission + 1) > sg_end(frame)) return false;
  const struct sg_reply* reply = &job->reply;
  *admission = (struct sg_admission){
      .iss = reply->iss,
      .irs = reply->irs,
      .service = job->service,
      .mark = bpf_htons(SG_ADMISSION_MARK),
      .kind = kind,
      .mptcp_key = reply->mptcp_key,
  };
  if (reply->options & SG_OPTION_CAPABLE) admission->flags |= SG_ADMIT_F_MPTCP;
  if (reply->options & SG_OPTION_FASTOPEN) {
    admission->flags |= SG_ADMIT_F_NEW_COOKIE;
    sg_u64(admission->fastopen_cookie) = reply->fastopen_cookie;
  }
  if (kind == SG_ADMIT_COOKIE) {
    admission->peer_mss = reply->mss;
    admission->peer_scale = reply->scale;
    if (reply->options & SG_OPTION_SACK) admission->flags |= SG_ADMIT_F_SACK;
    if (reply->options & SG_OPTION_SCALE) admission->flags |= SG_ADMIT_F_SCALE;
  }
  return true;
}

/* For a frame that is aimed at a worker. Returns the program's action. */
SG_INLINE int sg_deliver(struct sg_frame* frame, const struct sg_job* job, enum sg_reason reason) {
  const __u8 kind = sg_admission_kind(job, reason);
  return !kind || sg_write_admission(frame, job, kind) ? XDP_REDIRECT : XDP_DROP;
}

#endif

#endif
