/*
 * What the gate remembers of flows by itself: Fast Open requests with their pending slots, and
 * flows that a cookie just opened. Every note expires, and losing one early leaks nothing.
 */
#ifndef SYNGATE_BPF_NOTES_H
#define SYNGATE_BPF_NOTES_H

#include "job.h"

enum sg_request_state { SG_REQUEST_PENDING, SG_REQUEST_COMPLETED, SG_REQUEST_RESET };

struct sg_request {
  __u64 deadline;
  __u32 state;
  __u32 irs;
  __u32 iss;
  __u32 epoch;
  __u32 generation;
  __u16 cohort;
  __u16 service;
  __u32 received; /* Sequence numbers that the SYN used. */
  __u32 may_send; /* Sequence numbers past the SYN that a completing ACK may cover. */
};

struct sg_opened {
  __u64 deadline;
  __u32 iss;
};

/* The latest deadlines of the notes whose hashes lead here. It spares most segments a lookup. */
struct sg_marks {
  __u64 request;
  __u64 opened;
};

#define SG_MARKS 8192
#define SG_OPENED_SECONDS 2

/* By flow hash. The controller sizes these two. */
struct {
  __uint(type, BPF_MAP_TYPE_LRU_HASH);
  __uint(max_entries, 1);
  __type(key, __u64);
  __type(value, struct sg_request);
} sg_requests SEC(".maps");

struct {
  __uint(type, BPF_MAP_TYPE_LRU_HASH);
  __uint(max_entries, 1);
  __type(key, __u64);
  __type(value, struct sg_opened);
} sg_opened SEC(".maps");

struct {
  __uint(type, BPF_MAP_TYPE_ARRAY);
  __uint(max_entries, SG_MARKS);
  __type(key, __u32);
  __type(value, struct sg_marks);
} sg_marks SEC(".maps");

struct {
  __uint(type, BPF_MAP_TYPE_ARRAY);
  __uint(max_entries, SG_MAX_SERVICES);
  __type(key, __u32);
  __type(value, struct sg_pending);
} sg_pending SEC(".maps");

SG_INLINE struct sg_marks* sg_marks_of(const struct sg_job* job) {
  const __u32 index = job->hash % SG_MARKS;
  return bpf_map_lookup_elem(&sg_marks, &index);
}

/* The flow's request, in any state, unless it has timed out. */
SG_INLINE struct sg_request* sg_find_request(const struct sg_job* job) {
  const struct sg_marks* marks = sg_marks_of(job);
  if (!marks || job->now >= marks->request) return NULL;
  struct sg_request* request = bpf_map_lookup_elem(&sg_requests, &job->hash);
  return request && job->now < request->deadline ? request : NULL;
}

/* Takes a slot if the service is under its limit, and records the claim in `request`. */
SG_INLINE bool sg_take_slot(const struct sg_job* job, struct sg_request* request) {
  const struct sg_service_config* config = &sg_service_of(job)->config;
  const __u32 limit = config->pending_limit;
  const __u32 service = job->service;
  const __u64 now = job->now;
  struct sg_pending* pending = bpf_map_lookup_elem(&sg_pending, &service);
  /* A flood at the limit is turned away without the lock. */
  if (!pending || sg_pending_count(pending, now) >= limit) return false;

  /* With this step a cohort has timed out before its turn comes again. */
  const __u64 timeout = config->pending_timeout;
  const __u64 step = timeout / (SG_PENDING_COHORTS - 2) + 1;
  const __u64 turn = now / step;
  struct sg_cohort* cohort = &pending->cohorts[turn % SG_PENDING_COHORTS];
  request->service = service;
  request->cohort = turn % SG_PENDING_COHORTS;
  request->deadline = (turn + 1) * step + timeout;

  bpf_spin_lock(&pending->lock);
  const bool room = sg_pending_count(pending, now) < limit;
  if (room) {
    if (now >= cohort->deadline) {
      cohort->slots = 0;
      cohort->generation++;
    }
    if (cohort->deadline < request->deadline) cohort->deadline = request->deadline;
    cohort->slots++;
    request->generation = cohort->generation;
  }
  bpf_spin_unlock(&pending->lock);
  return room;
}

SG_INLINE void sg_free_slot(const struct sg_request* request) {
  const __u32 service = request->service;
  const __u32 generation = request->generation;
  struct sg_pending* pending = bpf_map_lookup_elem(&sg_pending, &service);
  if (!pending) return;
  struct sg_cohort* cohort = &pending->cohorts[request->cohort % SG_PENDING_COHORTS];
  bpf_spin_lock(&pending->lock);
  if (cohort->generation == generation && cohort->slots) cohort->slots--;
  bpf_spin_unlock(&pending->lock);
}

/* False if the flow has a request already, or if the table refuses. */
SG_INLINE bool sg_add_request(const struct sg_job* job, const struct sg_request* request) {
  struct sg_marks* marks = sg_marks_of(job);
  if (marks && marks->request < request->deadline) marks->request = request->deadline;
  return bpf_map_update_elem(&sg_requests, &job->hash, request, BPF_NOEXIST) == 0;
}

/* Of all CPUs that try, one ends a request's pending state. */
SG_INLINE bool sg_end_request(struct sg_request* request, enum sg_request_state state) {
  return __sync_val_compare_and_swap(&request->state, SG_REQUEST_PENDING, state) ==
         SG_REQUEST_PENDING;
}

/* For a request whose handshake is known to have ended. */
SG_INLINE void sg_complete_request(struct sg_job* job, struct sg_request* request) {
  if (!sg_end_request(request, SG_REQUEST_COMPLETED)) return;
  sg_free_slot(request);
  sg_note(job, SG_EVENT_FASTOPEN_COMPLETED);
}

/* Applies a segment without SYN to the flow's request. A reset one keeps its slot (RFC 7413 5.1).
 */
SG_INLINE void sg_settle_request(struct sg_job* job) {
  struct sg_request* request = sg_find_request(job);
  if (!request || request->state != SG_REQUEST_PENDING) return;
  const struct sg_packet* packet = &job->packet;
  if (packet->flags & SG_RST) {
    if (packet->seq - request->irs <= request->received &&
        sg_end_request(request, SG_REQUEST_RESET)) {
      sg_note(job, SG_EVENT_FASTOPEN_RESET);
    }
  } else if ((packet->flags & SG_ACK) && packet->ack - request->iss - 1 <= request->may_send) {
    sg_complete_request(job, request);
  }
}

/* Lets the segments behind a true cookie through until a worker has adopted the flow. */
SG_INLINE void sg_note_opened(const struct sg_job* job) {
  const struct sg_opened opened = {
      .deadline = job->now + (__u64)SG_OPENED_SECONDS * sg.settings.second,
      .iss = job->reply.iss,
  };
  struct sg_marks* marks = sg_marks_of(job);
  if (marks) marks->opened = opened.deadline;
  bpf_map_update_elem(&sg_opened, &job->hash, &opened, BPF_ANY);
}

/* Until adoption the server has sent only its SYN, so all but a reset must acknowledge that. */
SG_INLINE bool sg_follows_cookie(const struct sg_job* job) {
  const struct sg_marks* marks = sg_marks_of(job);
  if (!marks || job->now >= marks->opened) return false;
  const struct sg_opened* opened = bpf_map_lookup_elem(&sg_opened, &job->hash);
  return opened && job->now < opened->deadline &&
         ((job->packet.flags & SG_RST) || job->packet.ack - 1 == opened->iss);
}

#endif
