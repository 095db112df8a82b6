/* The trace ring. While it is off, a frame pays for one load and one branch. */
#ifndef SYNGATE_BPF_TRACE_H
#define SYNGATE_BPF_TRACE_H

#include "context.h"

_Static_assert(SG_REASON_COUNT <= 64 && SG_EVENT_COUNT <= 32, "They are kept as sets of bits");

struct {
  __uint(type, BPF_MAP_TYPE_RINGBUF);
  __uint(max_entries, SG_TRACE_RING_BYTES);
} sg_trace_ring SEC(".maps");

SG_INLINE bool sg_trace_matches(const struct sg_job* job, __u32 reason) {
  const struct sg_trace_filter* filter = &sg.trace.filter;
  const struct sg_flow* flow = &job->packet.flow;
  if (!(filter->reasons >> (reason & 63) & 1)) return false;
  if (filter->service != SG_TRACE_ANY && filter->service != job->service) return false;
  if (filter->port != SG_TRACE_ANY && filter->port != flow->ports >> 16 &&
      filter->port != (__u16)flow->ports) {
    return false;
  }
  const __u64 high = flow->v6 ? flow->addresses[0] : 0;
  const __u64 low = flow->v6 ? flow->addresses[1] : flow->addresses[0] << 32 | 0xffff0000;
  return (high & filter->peer_mask[0]) == filter->peer[0] &&
         (low & filter->peer_mask[1]) == filter->peer[1];
}

SG_INLINE bool sg_trace_within_rate(void) {
  const __u64 now = bpf_jiffies64();
  if (now >= sg.trace.window_end) {
    sg.trace.window_end = now + sg.settings.second;
    sg.trace.in_window = 0;
  }
  return __sync_fetch_and_add(&sg.trace.in_window, 1) < sg.trace.filter.per_second;
}

/* Records the frame as it is now. An arriving one must pass the filter. True if it was recorded. */
SG_GLOBAL bool sg_trace(struct sg_frame* frame, const struct sg_job* job, __u32 reason,
                        bool outgoing) {
  if (!job || (!outgoing && !sg_trace_matches(job, reason))) return false;
  struct sg_trace_record* record = NULL;
  if (outgoing || sg_trace_within_rate()) {
    record = bpf_ringbuf_reserve(&sg_trace_ring, sizeof *record, 0);
  }
  if (!record) {
    __sync_fetch_and_add(&sg.trace.lost, 1);
    return false;
  }
  record->time = bpf_ktime_get_ns();
  record->flow = job->packet.flow;
  record->events = job->events;
  record->length = sg_length(frame, 0);
  record->service = job->service;
  record->queue = sg_queue(frame);
  record->reason = reason;
  record->outgoing = outgoing;
  record->tcp_flags = job->packet.flags;
  __u64 bytes = record->length < sg.trace.filter.bytes ? record->length : sg.trace.filter.bytes;
  bytes = sg_bounded_length(bytes, SG_TRACE_BYTES);
  const bool copied = bytes && sg_copy(frame, 0, record->bytes, bytes) == 0;
  record->captured = copied ? bytes : 0;
  bpf_ringbuf_submit(record, 0);
  return true;
}

#endif
