/*
 * What the hand-off learned about a flow a moment ago, on this CPU. A flow's segments stay on one
 * CPU, and a note that is lost only costs a lookup or a retransmission.
 */
#ifndef SYNGATE_BPF_KERNEL_FLOW_CACHE_H
#define SYNGATE_BPF_KERNEL_FLOW_CACHE_H

#include "kernel/linux_cookie.h"

#define SG_RECENT_FLOWS 256
#define SG_RECENT_JIFFIES 2

struct sg_recent_flow {
  __u64 hash;
  __u64 until;
  __u32 seq;
  __u32 ack;
  bool has_socket; /* Otherwise the segment was handed to a listener. */
};

struct {
  __uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
  __uint(max_entries, SG_RECENT_FLOWS);
  __type(key, __u32);
  __type(value, struct sg_recent_flow);
} sg_recent SEC(".maps");

SG_INLINE struct sg_recent_flow* sg_recent_place(__u64 hash) {
  const __u32 index = hash % SG_RECENT_FLOWS;
  return bpf_map_lookup_elem(&sg_recent, &index);
}

SG_INLINE const struct sg_recent_flow* sg_recent_find(__u64 hash, __u64 now) {
  const struct sg_recent_flow* recent = sg_recent_place(hash);
  return recent && recent->hash == hash && now < recent->until ? recent : NULL;
}

SG_INLINE void sg_recent_note(const struct sg_job* job, bool has_socket) {
  struct sg_recent_flow* recent = sg_recent_place(job->hash);
  if (!recent) return;
  *recent = (struct sg_recent_flow){job->hash, job->now + SG_RECENT_JIFFIES, job->packet.seq,
                                    job->packet.ack, has_socket};
}

/*
 * Spares an upload the socket lookup. A nearby acknowledgement would not do: a new connection
 * between the same ports has one, since its cookie begins with the same bits.
 */
SG_INLINE bool sg_continues_connection(const struct sg_job* job) {
  const struct sg_recent_flow* recent = sg_recent_find(job->hash, job->now);
  return recent && recent->has_socket && job->packet.ack == recent->ack;
}

/*
 * TC sees a whole batch of segments before TCP sees the first. Those behind a hand-off thus find no
 * socket yet, but will have one in time. Should the first fail after all, one that starts 1 to 3
 * bytes later could pass Linux's cookie check, so that one has to be sent again.
 */
SG_INLINE bool sg_follows_handoff(const struct sg_job* job, const struct sg_listener* listener) {
  const struct sg_recent_flow* recent = sg_recent_find(job->hash, job->now);
  if (!recent || recent->has_socket) return false;
  if (job->packet.flags & SG_RST) return true;
  const bool near = job->packet.seq - recent->seq - 1 < SG_LINUX_TOP_CLASS;
  return recent->ack == job->packet.ack &&
         !(near && (listener->flags & SG_LISTENER_F_LINUX_COOKIE));
}

#endif
