/* When a service is stateless, and how many stray segments its workers have to look at. */
#ifndef SYNGATE_BPF_THRESHOLDS_H
#define SYNGATE_BPF_THRESHOLDS_H

#include "context.h"

#define SG_STRAYS_PER_WINDOW 1000

/* CPUs may race to start a window, which loses a few counts. */
SG_INLINE struct sg_service_load* sg_current_load(const struct sg_job* job) {
  struct sg_service_load* load = &sg.loads[sg_service_index(job)];
  if (job->now >= load->window_end) {
    load->window_end = job->now + sg.settings.window;
    load->syns = 0;
    load->strays = 0;
  }
  return load;
}

/* A flood of ACKs does not make a service stateless, and must not fill the workers' rings. */
SG_INLINE bool sg_stray_allowed(const struct sg_job* job) {
  struct sg_service_load* load = sg_current_load(job);
  return load->strays < SG_STRAYS_PER_WINDOW &&
         __sync_fetch_and_add(&load->strays, 1) < SG_STRAYS_PER_WINDOW;
}

/*
 * Counts a SYN against the thresholds, which are halved while stateless. Passing one stops the
 * counting for a window, so however large a flood is, only a threshold's worth of its SYNs in each
 * window write to shared memory.
 */
SG_GLOBAL bool sg_weigh_syn(struct sg_job* job) {
  if (!job) return true;
  struct sg_service* service = sg_service_of(job);
  struct sg_service_load* load = sg_current_load(job);
  const __u64 now = job->now;
  const bool stateless = now < service->stateless_until;
  const __u32 syns = __sync_fetch_and_add(&load->syns, 1) + 1;
  if (syns <= service->config.syns_per_window >> stateless &&
      load->half_open <= service->config.half_open_limit >> stateless && !job->reply.crowded) {
    return stateless;
  }
  service->stateless_until = now + sg.settings.window + service->config.hold;
  service->counting_from = now + sg.settings.window;
  if (!stateless) sg_note(job, SG_EVENT_WENT_STATELESS);
  return true;
}

SG_INLINE bool sg_syn_is_stateless(struct sg_job* job, const struct sg_service* service) {
  return sg_likely((service->config.flags & SG_SERVICE_ALWAYS_STATELESS) ||
                   job->now < service->counting_from) ||
         sg_weigh_syn(job);
}

#endif
