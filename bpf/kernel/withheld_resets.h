/*
 * Segments that were passed behind one with a valid cookie count on the socket that it opens. The
 * kernel may still drop that one: for its checksum, at a firewall or at an accept queue that has
 * just filled. The listener then answers each of the others with a reset, which must not leave, so
 * that the client sends them all again.
 */
#ifndef SYNGATE_BPF_KERNEL_WITHHELD_RESETS_H
#define SYNGATE_BPF_KERNEL_WITHHELD_RESETS_H

#include "context.h"

#define SG_BEHIND_FLOWS 4096
/* A reset may have to wait for its neighbour's address. */
#define SG_BEHIND_SECONDS 1

struct sg_behind_flow {
  __u64 word;
  __u64 until;
};

struct {
  __uint(type, BPF_MAP_TYPE_ARRAY);
  __uint(max_entries, SG_BEHIND_FLOWS);
  __type(key, __u32);
  __type(value, struct sg_behind_flow);
} sg_behind SEC(".maps");

SG_INLINE struct sg_behind_flow* sg_behind_place(const struct sg_job* job) {
  const __u32 index = job->hash % SG_BEHIND_FLOWS;
  return bpf_map_lookup_elem(&sg_behind, &index);
}

SG_INLINE void sg_note_behind(const struct sg_job* job) {
  struct sg_behind_flow* place = sg_behind_place(job);
  if (!place) return;
  *place = (struct sg_behind_flow){job->hash ^ job->packet.ack,
                                   job->now + (__u64)SG_BEHIND_SECONDS * sg.settings.second};
}

/* For a reset that leaves. A listener's has no ACK, and takes its number from the segment's. */
SG_INLINE bool sg_answers_behind(const struct sg_job* job) {
  const struct sg_behind_flow* place = sg_behind_place(job);
  return place && place->word == (job->hash ^ job->packet.seq) && job->now < place->until;
}

#endif
