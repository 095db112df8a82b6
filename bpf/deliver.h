/* Hands a frame to a worker: through its AF_XDP socket where that can be, else through its ring. */
#ifndef SYNGATE_BPF_DELIVER_H
#define SYNGATE_BPF_DELIVER_H

#include "checksum.h"
#include "worker_ring.h"

SG_INLINE __u8 sg_admission_kind(const struct sg_job* job, enum sg_reason reason) {
  switch (reason) {
    case SG_REASON_SEGMENT: return job->reply.may_reopen ? SG_ADMIT_SYN : SG_ADMIT_NOTHING;
    case SG_REASON_SYN: return SG_ADMIT_SYN;
    case SG_REASON_FASTOPEN: return SG_ADMIT_FASTOPEN;
    case SG_REASON_COOKIE: return SG_ADMIT_COOKIE;
    case SG_REASON_JOIN: return SG_ADMIT_JOIN;
    case SG_REASON_STRAY: return SG_ADMIT_STRAY;
    default: return SG_ADMIT_NOTHING;
  }
}

SG_INLINE void sg_fill_admission(struct sg_admission* admission, const struct sg_job* job,
                                 __u32 kind, bool intact) {
  const struct sg_reply* reply = &job->reply;
  *admission = (struct sg_admission){
      .iss = reply->iss,
      .irs = reply->irs,
      .service = job->service,
      .mark = bpf_htons(SG_ADMISSION_MARK),
      .kind = kind,
      .flags = intact ? SG_ADMIT_F_INTACT : 0,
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
}

/* Returns `reason`, or why no worker got the frame. */
SG_GLOBAL int sg_deliver_to_ring(struct sg_frame* frame, const struct sg_job* job, __u32 reason,
                                 __u32 kind, __u32 place) {
  void* ring = job ? bpf_map_lookup_elem(&sg_rings, &place) : NULL;
  if (!ring) return SG_REASON_NO_SOCKET;
  struct sg_ring_header* record = sg_record_frame(frame, job, ring);
  if (!record) return SG_REASON_RING_FULL;
  if (!record->length) {
    bpf_ringbuf_discard(record, 0);
    return SG_REASON_TOO_LARGE;
  }
  const bool intact = reason != SG_REASON_ICMP && sg_needs_no_checksum(frame, job);
  sg_fill_admission(&record->admission, job, kind, intact);
  bpf_ringbuf_submit(record, 0);
  return reason;
}

#ifdef SG_TC

#define sg_aim_at_socket(frame, job, reason, kind) false

#else

/* By the interface's number and the queue. */
struct {
  __uint(type, BPF_MAP_TYPE_XSKMAP);
  __uint(max_entries, SG_MAX_INTERFACES* SG_MAX_QUEUES);
  __type(key, __u32);
  __type(value, __u32);
} sg_sockets SEC(".maps");

SG_GLOBAL bool sg_write_admission(struct sg_frame* frame, const struct sg_job* job, __u32 kind,
                                  bool intact) {
  if (!job || bpf_xdp_adjust_head(frame, -(int)sizeof(struct sg_admission))) return false;
  struct sg_admission* admission = (struct sg_admission*)sg_begin(frame);
  if ((__u8*)(admission + 1) > sg_end(frame)) return false;
  sg_fill_admission(admission, job, kind, intact);
  return true;
}

/* True if XDP_REDIRECT will take the frame to the queue's socket. Otherwise it is unchanged. */
SG_INLINE bool sg_aim_at_socket(struct sg_frame* frame, const struct sg_job* job,
                                enum sg_reason reason, __u32 kind) {
  const __u32 queue = sg_queue(frame);
  const __u32 socket = (job->device & SG_DEVICE_INTERFACE) * SG_MAX_QUEUES + queue;
  if (sg_unlikely((job->device & SG_DEVICE_BELOW) || queue >= SG_MAX_QUEUES) ||
      job->packet.length + sizeof(struct sg_admission) >
          sg_interface_of(job->device)->frame_limit ||
      bpf_redirect_map(&sg_sockets, socket, XDP_DROP) != XDP_REDIRECT) {
    return false;
  }
  const bool intact = reason != SG_REASON_ICMP && sg_needs_no_checksum(frame, job);
  return (kind == SG_ADMIT_NOTHING && !intact) || sg_write_admission(frame, job, kind, intact);
}

#endif

#endif
