/* TCP Fast Open on the server's side (RFC 7413 4.2.2). */
#ifndef SYNGATE_BPF_FASTOPEN_H
#define SYNGATE_BPF_FASTOPEN_H

#include "cookies.h"
#include "fastopen_requests.h"

/*
 * Whether a SYN's Fast Open option holds a valid cookie. Unless that is the primary key's, the
 * reply gets the one that is.
 */
SG_INLINE bool sg_check_fastopen(struct sg_job* job) {
  const struct sg_keys* keys = sg_keys();
  const struct sg_options* options = &job->options;
  const bool comparable = options->fastopen_length == sizeof(__u64);
  job->reply.fastopen_cookie = sg_hash_fastopen(&keys->fastopen[0], &job->packet.flow);
  if (comparable && options->fastopen_cookie == job->reply.fastopen_cookie) return true;

  job->reply.options |= options->present & (SG_OPTION_FASTOPEN | SG_OPTION_EXPERIMENTAL);
  if (!options->fastopen_length) {
    sg_note(job, SG_EVENT_FASTOPEN_REQUEST);
    return false;
  }
  for (__u32 i = 1; comparable && i < SG_FASTOPEN_KEYS && i < keys->fastopen_count; i++) {
    if (options->fastopen_cookie == sg_hash_fastopen(&keys->fastopen[i], &job->packet.flow)) {
      sg_note(job, SG_EVENT_FASTOPEN_BACKUP_KEY);
      return true;
    }
  }
  sg_note(job, SG_EVENT_FASTOPEN_WRONG_COOKIE);
  return false;
}

/* RFC 3390: min(4 * MSS, max(2 * MSS, 4380)). */
SG_INLINE __u32 sg_initial_window(const struct sg_job* job) {
  __u32 mss = job->options.mss;
  if (!mss) mss = job->packet.flow.v6 ? 1220 : 536;
  if (mss > job->reply.mss) mss = job->reply.mss;
  const __u32 window = 2 * mss > 4380 ? 2 * mss : 4380;
  return window < 4 * mss ? window : 4 * mss;
}

/* For a copy of the request's SYN: whether it is admitted again, with the same numbers. */
SG_INLINE bool sg_repeat_request(struct sg_job* job, const struct sg_request* request) {
  if (request->state != SG_REQUEST_PENDING) {
    sg_note(job, SG_EVENT_FASTOPEN_REPLAY);
    return false;
  }
  sg_note(job, SG_EVENT_FASTOPEN_DUPLICATE);
  sg_choose_stateful_numbers(job, request->epoch);
  job->reply.iss = request->iss;
  return true;
}

/* For a SYN that had no request. Returns the deadline of the slot that it took, or 0. */
SG_GLOBAL __u64 sg_open_request(struct sg_job* job) {
  if (!job) return 0;
  const struct sg_packet* packet = &job->packet;
  struct sg_request request = {
      .irs = packet->seq,
      .epoch = sg_current_epoch(job->now),
      .received = 1 + packet->end - packet->payload,
      .may_send = 1, /* A FIN. */
  };
  if (!sg_take_slot(job, &request)) {
    sg_note(job, SG_EVENT_FASTOPEN_OVER_LIMIT);
    return 0;
  }
  if (sg_service_of(job)->config.flags & SG_SERVICE_EARLY_REPLY) {
    request.may_send += sg_initial_window(job);
  }
  sg_choose_stateful_numbers(job, request.epoch);
  request.iss = job->reply.iss;
  if (sg_add_request(job, &request)) return request.deadline;
  sg_free_slot(&request);
  return 0;
}

/* Whether the SYN is a copy that is admitted again, or -1 if it is no copy. */
SG_GLOBAL int sg_judge_copy(struct sg_job* job) {
  if (!job) return false;
  job->hash = sg_flow_hash(&sg.settings.table_key, &job->packet.flow);
  const struct sg_request* known = sg_find_request(job);
  return known && known->irs == job->packet.seq ? sg_repeat_request(job, known) : -1;
}

/* Whether the SYN holds a pending slot. If so, the reply has the handshake's numbers. */
SG_INLINE bool sg_claim_slot(struct sg_job* job) {
  const int copy = sg_judge_copy(job);
  if (copy >= 0) return copy;
  __u64 refusal = sg_slot_refusal(job);
  barrier_var(refusal);
  if (refusal < SG_EVENT_COUNT) {
    sg_note(job, refusal);
    return false;
  }
  const __u64 deadline = sg_open_request(job);
  /* Another CPU may have admitted a copy at the same moment. */
  if (!deadline) return sg_judge_copy(job) > 0;
  sg_charge_holders(job, deadline, false);
  return true;
}

#endif
