/*
 * Samples the sources of SYNs for the controller. Each second starts by taking every SYN, and the
 * chance is halved as the samples mount, so their number grows with the logarithm of the rate. A
 * sampled SYN leaves a note, by which the ACK that ends its handshake is sampled too.
 */
#ifndef SYNGATE_BPF_SOURCE_SAMPLES_H
#define SYNGATE_BPF_SOURCE_SAMPLES_H

#include "context.h"

#define SG_SAMPLES_OF_SERVICE 64 /* After this many on a CPU, the chance is halved... */
#define SG_SAMPLES_OF_CPU 256    /* ...or after this many of all services. */
#define SG_LARGEST_SHIFT 24
#define SG_SAMPLE_NOTES 16384
#define SG_GOLDEN_RATIO 0x9e3779b9U /* Its multiples fall in step with no sender's period. */
#define SG_ANY_EARLY_REPLY 65536

struct sg_sample_note {
  __u32 fingerprint; /* 0 once it is used. */
  __u32 irs;
  __u32 iss;
  __u16 payload;
  __u8 shift;
  __u8 knows_iss; /* A kernel listener chooses its own. */
};

struct {
  __uint(type, BPF_MAP_TYPE_ARRAY);
  __uint(max_entries, SG_SAMPLE_NOTES);
  __type(key, __u32);
  __type(value, struct sg_sample_note);
} sg_sample_notes SEC(".maps");

struct {
  __uint(type, BPF_MAP_TYPE_RINGBUF);
  __uint(max_entries, SG_SAMPLE_RING_BYTES);
} sg_samples SEC(".maps");

/* Every segment of a service needs it, so it is cheaper than the flow's hash. */
SG_INLINE __u32 sg_note_fingerprint(const struct sg_flow* flow) {
  const __u64 bits = flow->addresses[0] ^ (__u64)flow->ports << 24;
  return (bits * (sg.settings.table_key.words[0] | 1)) >> 32 | 1;
}

SG_INLINE struct sg_sample_note* sg_sample_note_of(__u32 fingerprint) {
  const __u32 index = fingerprint / ((1ULL << 32) / SG_SAMPLE_NOTES);
  return bpf_map_lookup_elem(&sg_sample_notes, &index);
}

/* The controller reads each second, so it is woken only if the ring might fill before that. */
SG_INLINE bool sg_send_sample(const struct sg_job* job, enum sg_sample_kind kind, __u32 shift) {
  const bool urgent = bpf_ringbuf_query(&sg_samples, BPF_RB_AVAIL_DATA) > SG_SAMPLE_RING_BYTES / 2;
  struct sg_sample* sample = bpf_ringbuf_reserve(&sg_samples, sizeof *sample, 0);
  if (!sample) return false;
  *sample = (struct sg_sample){.source = sg_source_bits(&job->packet.flow),
                               .service = job->service,
                               .v6 = job->packet.flow.v6,
                               .kind = kind,
                               .weight = 1U << (shift & 31)};
  bpf_ringbuf_submit(sample, urgent ? BPF_RB_FORCE_WAKEUP : BPF_RB_NO_WAKEUP);
  return true;
}

/* Counts a sample, and returns how often the chance is to be halved from now on. */
SG_INLINE __u32 sg_count_sample(struct sg_sampler* sampler, __u64 now, __u32 per_halving) {
  if (now >= sampler->until) {
    sampler->until = now + sg.settings.second;
    sampler->shift = 0;
    sampler->taken = 0;
  }
  return ++sampler->taken / per_halving;
}

/* Returns the shift with which this sample was chosen. */
SG_GLOBAL __u32 sg_adjust_sampling(const struct sg_job* job) {
  struct sg_counters* own = job ? sg_counters_of(job->service) : NULL;
  struct sg_counters* all = sg_counters_of(SG_NO_SERVICE);
  if (!own || !all) return 0;
  __u32 next = sg_count_sample(&own->sampler, job->now, SG_SAMPLES_OF_SERVICE);
  const __u32 least = sg_count_sample(&all->sampler, job->now, SG_SAMPLES_OF_CPU);
  if (next < least) next = least;
  if (next > SG_LARGEST_SHIFT) next = SG_LARGEST_SHIFT;
  const __u32 shift = own->sampler.shift;
  own->sampler.shift = next;
  own->sampler.threshold = ~0U >> next;
  return shift;
}

SG_GLOBAL int sg_sample_syn(const struct sg_job* job, bool refused, bool knows_iss) {
  if (!job) return 0;
  const __u32 shift = sg_adjust_sampling(job);
  if (!sg_send_sample(job, refused ? SG_SAMPLE_REFUSED : SG_SAMPLE_SYN, shift) || refused) return 0;
  const __u32 fingerprint = sg_note_fingerprint(&job->packet.flow);
  struct sg_sample_note* note = sg_sample_note_of(fingerprint);
  if (!note) return 0;
  *note = (struct sg_sample_note){.fingerprint = fingerprint,
                                  .irs = job->packet.seq,
                                  .iss = job->reply.iss,
                                  .payload = job->packet.end - job->packet.payload,
                                  .shift = shift,
                                  .knows_iss = knows_iss};
  return 0;
}

/* All that most SYNs of a flood pay. */
SG_INLINE bool sg_is_sampled(struct sg_sampler* sampler, __u64 now) {
  sampler->phase += SG_GOLDEN_RATIO;
  return sg_unlikely(sampler->phase <= sampler->threshold || now >= sampler->until);
}

SG_GLOBAL int sg_sample_ack(const struct sg_job* job) {
  if (!job || (job->packet.flags & (SG_SYN | SG_RST | SG_ACK)) != SG_ACK) return 0;
  struct sg_sample_note* note = sg_sample_note_of(sg_note_fingerprint(&job->packet.flow));
  if (!note || job->packet.seq - note->irs - 1 > note->payload) return 0;
  /* Only a SYN with data can have had an early reply. */
  const __u32 slack = note->payload ? SG_ANY_EARLY_REPLY : 0;
  if (note->knows_iss && job->packet.ack - note->iss - 1 > slack) return 0;
  note->fingerprint = 0;
  sg_send_sample(job, SG_SAMPLE_FINISHED, note->shift);
  return 0;
}

/* For a segment of a service that goes on to a worker or to the kernel. */
SG_INLINE void sg_watch_segment(const struct sg_job* job) {
  const __u32 fingerprint = sg_note_fingerprint(&job->packet.flow);
  const struct sg_sample_note* note = sg_sample_note_of(fingerprint);
  if (note && sg_unlikely(note->fingerprint == fingerprint)) sg_sample_ack(job);
}

#endif
