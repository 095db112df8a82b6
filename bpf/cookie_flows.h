/*
 * Flows that a cookie has just opened. A flow's hash picks a set of SG_NOTES_IN_SET notes, where a
 * new one replaces the oldest. A note that is lost early costs a retransmission.
 */
#ifndef SYNGATE_BPF_COOKIE_FLOWS_H
#define SYNGATE_BPF_COOKIE_FLOWS_H

#include "context.h"

struct sg_opened {
  __u64 deadline : 56;
  __u64 generation : 8; /* Of the gate that admitted the flow first. */
  __u32 fingerprint;
  __u32 iss;
};

struct sg_opened_set {
  struct sg_opened flows[SG_NOTES_IN_SET];
};

#define SG_OPENED_SETS 1024
#define SG_OPENED_SECONDS 2

/* Mappable only so that each set starts a cache line. */
struct {
  __uint(type, BPF_MAP_TYPE_ARRAY);
  __uint(map_flags, BPF_F_MMAPABLE);
  __uint(max_entries, SG_OPENED_SETS);
  __type(key, __u32);
  __type(value, struct sg_opened_set);
} sg_opened SEC(".maps");

SG_INLINE struct sg_opened_set* sg_opened_set_of(const struct sg_job* job) {
  const __u32 index = job->hash % SG_OPENED_SETS;
  return bpf_map_lookup_elem(&sg_opened, &index);
}

/* Lets the segments behind a valid cookie through until a worker has adopted the flow. */
SG_GLOBAL int sg_note_opened(const struct sg_job* job) {
  struct sg_opened_set* set = job ? sg_opened_set_of(job) : NULL;
  if (!set) return 0;
  const __u32 fingerprint = job->hash >> 32;
  struct sg_opened* place = set->flows;
  for (int i = 1; i < SG_NOTES_IN_SET && place->fingerprint != fingerprint; i++) {
    struct sg_opened* other = &set->flows[i];
    if (other->fingerprint == fingerprint || other->deadline < place->deadline) place = other;
  }
  if (place->fingerprint == fingerprint && place->iss == job->reply.iss &&
      job->now < place->deadline) {
    return 0;
  }
  struct sg_counters* counters = sg_counters_of(job->service);
  if (counters) counters->cookie_flows++;
  *place = (struct sg_opened){job->now + (__u64)SG_OPENED_SECONDS * sg.settings.second,
                              sg.settings.generation, fingerprint, job->reply.iss};
  return 0;
}

/* Until adoption the server has sent only its SYN, so all but a reset must acknowledge that. */
SG_INLINE bool sg_follows_cookie(const struct sg_job* job) {
  const struct sg_opened_set* set = sg_opened_set_of(job);
  if (!set) return false;
  for (int i = 0; i < SG_NOTES_IN_SET; i++) {
    const struct sg_opened* opened = &set->flows[i];
    if (sg_likely(opened->fingerprint != job->hash >> 32)) continue;
    return job->now < opened->deadline &&
           ((job->packet.flags & SG_RST) || job->packet.ack - 1 == opened->iss);
  }
  return false;
}

/* The generation to which a cookie has just opened the flow. */
SG_GLOBAL __u32 sg_opening_generation(const struct sg_job* job) {
  const struct sg_opened_set* set = job ? sg_opened_set_of(job) : NULL;
  for (int i = 0; set && i < SG_NOTES_IN_SET; i++) {
    if (set->flows[i].fingerprint == job->hash >> 32) return set->flows[i].generation;
  }
  return sg.settings.generation;
}

#endif
