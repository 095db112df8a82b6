/*
 * Fast Open requests and their pending slots. Each expires, and losing one early leaks nothing.
 *
 * A flow's hash picks a set of SG_NOTES_IN_SET notes, where a new one replaces the least needed.
 * An LRU hash map would do the same at the price of several cache misses for each connection.
 */
#ifndef SYNGATE_BPF_FASTOPEN_REQUESTS_H
#define SYNGATE_BPF_FASTOPEN_REQUESTS_H

#include "fastopen_shares.h"

enum sg_request_state { SG_REQUEST_PENDING, SG_REQUEST_COMPLETED, SG_REQUEST_RESET };

struct sg_request {
  __u64 hash;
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

struct sg_request_set {
  struct bpf_spin_lock lock; /* Held to add a request. */
  struct sg_request requests[SG_NOTES_IN_SET];
};

#define SG_MARKS 8192

/* The controller sizes it. */
struct {
  __uint(type, BPF_MAP_TYPE_ARRAY);
  __uint(max_entries, 1);
  __type(key, __u32);
  __type(value, struct sg_request_set);
} sg_requests SEC(".maps");

/* The last deadline of the requests whose hashes lead here. It spares most segments a search. */
struct {
  __uint(type, BPF_MAP_TYPE_ARRAY);
  __uint(max_entries, SG_MARKS);
  __type(key, __u32);
  __type(value, __u64);
} sg_marks SEC(".maps");

struct {
  __uint(type, BPF_MAP_TYPE_ARRAY);
  __uint(max_entries, SG_MAX_SERVICES);
  __type(key, __u32);
  __type(value, struct sg_pending);
} sg_pending SEC(".maps");

SG_INLINE __u64* sg_mark_of(const struct sg_job* job) {
  const __u32 index = job->hash % SG_MARKS;
  return bpf_map_lookup_elem(&sg_marks, &index);
}

SG_INLINE bool sg_may_have_request(const struct sg_job* job) {
  const __u64* mark = sg_mark_of(job);
  return mark && job->now < *mark;
}

SG_INLINE struct sg_request_set* sg_request_set_of(const struct sg_job* job) {
  const __u32 index = job->hash & sg.settings.request_mask;
  return bpf_map_lookup_elem(&sg_requests, &index);
}

/* The flow's request, in any state, unless it has timed out. */
SG_INLINE struct sg_request* sg_find_request(const struct sg_job* job) {
  struct sg_request_set* set = sg_may_have_request(job) ? sg_request_set_of(job) : NULL;
  if (!set) return NULL;
  for (int i = 0; i < SG_NOTES_IN_SET; i++) {
    struct sg_request* request = &set->requests[i];
    if (request->hash != job->hash) continue;
    /* On arm64 a plain load of the hash could be overtaken by the loads of the other fields. */
    if (__sync_val_compare_and_swap(&request->hash, job->hash, job->hash) != job->hash) break;
    return job->now < request->deadline ? request : NULL;
  }
  return NULL;
}

/* Needs no lock, so a flood at the limit is turned away without it. */
SG_INLINE __u32 sg_free_slots(const struct sg_job* job) {
  const __u32 service = job->service;
  const struct sg_pending* pending = bpf_map_lookup_elem(&sg_pending, &service);
  if (!pending) return 0;
  const __u32 taken = sg_pending_count(pending, job->now);
  const __u32 limit = sg_service_of(job)->config.pending_limit;
  return taken < limit ? limit - taken : 0;
}

/* The event that refuses the SYN a slot, or SG_EVENT_COUNT. */
SG_GLOBAL int sg_slot_refusal(const struct sg_job* job) {
  const __u32 free = job ? sg_free_slots(job) : 0;
  return free ? sg_judge_share(job, free) : SG_EVENT_FASTOPEN_OVER_LIMIT;
}

/* Takes a slot if the service is under its limit, and records the claim in `request`. */
SG_GLOBAL bool sg_take_slot(const struct sg_job* job, struct sg_request* request) {
  if (!job || !request) return false;
  const struct sg_service_config* config = &sg_service_of(job)->config;
  const __u32 limit = config->pending_limit;
  const __u32 service = job->service;
  const __u64 now = job->now;
  struct sg_pending* pending = bpf_map_lookup_elem(&sg_pending, &service);
  if (!pending) return false;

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

/* The flow's own earlier request is evicted first, then the oldest ended one, then the oldest. */
SG_INLINE struct sg_request* sg_least_needed(struct sg_request_set* set, __u64 hash, __u64 now) {
  struct sg_request* chosen = set->requests;
  __u64 least = ~0ULL;
  for (int i = 0; i < SG_NOTES_IN_SET; i++) {
    struct sg_request* request = &set->requests[i];
    if (request->hash == hash) return request;
    __u64 need = request->deadline;
    if (request->state == SG_REQUEST_PENDING && now < need) need |= 1ULL << 63;
    if (need < least) {
      least = need;
      chosen = request;
    }
  }
  return chosen;
}

/* False if the same SYN has a request already. One that is evicted leaves its slot to time out. */
SG_GLOBAL bool sg_add_request(struct sg_job* job, const struct sg_request* request) {
  if (!job || !request) return false;
  __u64* mark = sg_mark_of(job);
  struct sg_request_set* set = sg_request_set_of(job);
  if (!mark || !set) return false;
  if (*mark < request->deadline) *mark = request->deadline;

  bpf_spin_lock(&set->lock);
  struct sg_request* place = sg_least_needed(set, job->hash, job->now);
  const bool copy =
      place->hash == job->hash && place->irs == request->irs && job->now < place->deadline;
  const bool displaces =
      place->hash != job->hash && place->state == SG_REQUEST_PENDING && job->now < place->deadline;
  if (!copy) {
    /*
     * Readers take no lock, so the hash, by which they find it, goes first and comes last. BPF has
     * no memory barrier, but an exchange is fully ordered on every architecture.
     */
    __sync_lock_test_and_set(&place->hash, 0);
    *place = *request;
    __sync_lock_test_and_set(&place->hash, job->hash);
  }
  bpf_spin_unlock(&set->lock);
  if (displaces) sg_note(job, SG_EVENT_FASTOPEN_DISPLACED);
  return !copy;
}

/* Of all CPUs that try, one ends a request's pending state. */
SG_INLINE bool sg_end_request(struct sg_request* request, enum sg_request_state state) {
  return __sync_val_compare_and_swap(&request->state, SG_REQUEST_PENDING, state) ==
         SG_REQUEST_PENDING;
}

/* For a request whose handshake is known to have ended. */
SG_INLINE void sg_complete_request(struct sg_job* job, struct sg_request* request) {
  /* Once it has ended, another CPU may put a new one in its place. */
  const struct sg_request ended = *request;
  if (!sg_end_request(request, SG_REQUEST_COMPLETED)) return;
  sg_free_slot(&ended);
  sg_charge_holders(job, ended.deadline, true);
  sg_note(job, SG_EVENT_FASTOPEN_COMPLETED);
}

/*
 * Applies a segment without SYN to the flow's request. A reset counts up to `window` beyond the
 * SYN's data, and the request then keeps its slot (RFC 7413 5.1).
 */
SG_INLINE void sg_settle_request(struct sg_job* job, __u32 window) {
  struct sg_request* request = sg_find_request(job);
  if (!request || request->state != SG_REQUEST_PENDING) return;
  const struct sg_packet* packet = &job->packet;
  if (packet->flags & SG_RST) {
    if (packet->seq - request->irs <= request->received + window &&
        sg_end_request(request, SG_REQUEST_RESET)) {
      sg_note(job, SG_EVENT_FASTOPEN_RESET);
    }
  } else if ((packet->flags & SG_ACK) && packet->ack - request->iss - 1 <= request->may_send) {
    sg_complete_request(job, request);
  }
}

#endif
