/*
 * Copies a frame to a worker's receive ring. It is the way for whatever AF_XDP cannot carry: frames
 * at TC, in generic mode or on a port below the interface, merged segments, and frames whose buffer
 * has no room for an admission.
 */
#ifndef SYNGATE_BPF_WORKER_RING_H
#define SYNGATE_BPF_WORKER_RING_H

#include "cookie_flows.h"
#include "device.h"

/* The controller makes the rings, each of the size that it needs. */
struct sg_ring {
  __uint(type, BPF_MAP_TYPE_RINGBUF);
  __uint(max_entries, 65536); /* A whole number of pages on any machine. */
};

/* By the generation and the worker. */
struct {
  __uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
  __uint(max_entries, SG_MAX_GENERATIONS* SG_MAX_QUEUES);
  __type(key, __u32);
  __array(values, struct sg_ring);
} sg_rings SEC(".maps");

enum { SG_MACS_SIZE = 12, SG_TAG_SIZE = 4 };

/* The verifier must know a record's size, so there are only these. */
#define SG_RECORD_SIZES(X) \
  X(192) X(384) X(768) X(1536) X(3072) X(6144) X(12288) X(24576) X(49152) X(SG_LARGEST_RECORD)
#define SG_LARGEST_RECORD 98304
_Static_assert(SG_LARGEST_RECORD >= SG_LONGEST_FRAME + SG_TAG_SIZE, "every frame needs a record");

#define SG_OWN_RING (~0U)

/* The flow's own worker, which spares a hand-over, or else one that its hash picks. */
SG_GLOBAL __u32 sg_own_ring(const struct sg_job* job) {
  if (!job) return SG_OWN_RING;
  const __u64 hash = sg_flow_hash(&sg.settings.table_key, &job->packet.flow);
  const __u32 flow = sg_find_own_flow(hash);
  const __u32 worker = flow ? flow & SG_FLOW_WORKER : (hash >> 32) * sg.settings.workers >> 32;
  return sg.settings.generation * SG_MAX_QUEUES + worker;
}

/* A worker may be slow to adopt a flow, so what follows its cookie must go the same way. */
SG_INLINE __u32 sg_retired_ring_of_cookie(const struct sg_job* job) {
  const __u32 generation = sg_opening_generation(job) % SG_MAX_GENERATIONS;
  if (!(sg.settings.retired >> generation & 1)) return SG_OWN_RING;
  return generation * SG_MAX_QUEUES +
         ((job->hash >> 32) * sg.generations[generation].workers >> 32);
}

/* The ring of the retired generation's worker that the frame is for, or SG_OWN_RING. */
SG_GLOBAL __u32 sg_retired_ring(const struct sg_job* job, __u32 reason) {
  if (!job) return SG_OWN_RING;
  const struct sg_table_key* key = &sg.settings.table_key;
  /* Only the worker at which a flow lingers can tell a late copy of its cookie from a new one. */
  const bool cookie = reason == SG_REASON_COOKIE || reason == SG_REASON_BEHIND_COOKIE;
  __u32 flow = 0;
  if (reason == SG_REASON_JOIN) {
    flow = sg_find_flow(sg_token_hash(key, job->options.token));
  } else if (cookie || reason == SG_REASON_SEGMENT || reason == SG_REASON_ICMP) {
    flow = sg_find_flow(sg_flow_hash(key, &job->packet.flow));
  }
  if (!flow && cookie) return sg_retired_ring_of_cookie(job);
  const __u32 generation = flow >> SG_FLOW_GENERATION_SHIFT;
  return generation ? (generation - 1) * SG_MAX_QUEUES + (flow & SG_FLOW_WORKER) : SG_OWN_RING;
}

/* Puts back a tag that the kernel has lifted, and leaves out the one that leads to the interface.
 */
SG_INLINE __u32 sg_copy_frame(struct sg_frame* frame, const struct sg_job* job, __u8* to,
                              __u64 room) {
  if (sg_copy(frame, 0, to, SG_MACS_SIZE)) return 0;
  __u32 written = SG_MACS_SIZE;
  if (sg_lifted_tag(frame) >= 0) {
    sg_u32(to + SG_MACS_SIZE) = sg_lifted_tag_bytes(frame);
    written += SG_TAG_SIZE;
  }
  const __u32 from = SG_MACS_SIZE + (job->device >> SG_DEVICE_VLAN_SHIFT ? SG_TAG_SIZE : 0);
  const __u64 rest =
      sg_bounded_length(job->packet.length - from, room - SG_MACS_SIZE - SG_TAG_SIZE);
  return rest && sg_copy(frame, from, to + written, rest) == 0 ? written + rest : 0;
}

/*
 * Returns the unsubmitted record, or null. Each size has code of its own, which the empty statement
 * keeps the compiler from merging: where sizes meet, Linux 7.3 verifies the gate many times over.
 */
SG_INLINE struct sg_ring_header* sg_record_frame(struct sg_frame* frame, const struct sg_job* job,
                                                 void* ring) {
  /* A frame that even the largest record cannot hold leaves it empty. */
  const __u32 length =
      job->packet.length < SG_LONGEST_FRAME ? job->packet.length + SG_TAG_SIZE : SG_LONGEST_FRAME;
  struct sg_ring_header* record = NULL;
#define SG_RECORD_IF_FITS(room)                                            \
  if (length <= (room)) {                                                  \
    record = bpf_ringbuf_reserve(ring, sizeof *record + (room), 0);        \
    if (!record) return NULL;                                              \
    record->interface = job->device & SG_DEVICE_INTERFACE;                 \
    record->length = sg_copy_frame(frame, job, (__u8*)(record + 1), room); \
    asm volatile("" ::"i"(room));                                          \
    return record;                                                         \
  }
  SG_RECORD_SIZES(SG_RECORD_IF_FITS)
  return NULL;
}

#endif
