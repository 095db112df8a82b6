/*
 * Shares a service's pending limit among its sources. A source is an IPv4 address or an IPv6 /64,
 * and its network is the /24 or /48 around it. See docs/internals/cookies.md for the bounds.
 *
 * Slots are counted in cells that a keyed hash picks, and the counts expire as the slots do. A
 * source has two cells, of which the lesser counts (a count-min sketch). CPUs may race to renew a
 * period, which loses a few counts: the shares are approximate, and only the total is exact.
 */
#ifndef SYNGATE_BPF_FASTOPEN_SHARES_H
#define SYNGATE_BPF_FASTOPEN_SHARES_H

#include "context.h"

#define SG_SHARE_CELLS 32768
#define SG_UNSHARED_LIMIT 16 /* Any source may take this many slots of an idle service. */
#define SG_OPEN_PART 4       /* While less than this part is taken, nobody is refused. */
#define SG_SOURCE_PART 64    /* After that a source may hold one slot and this part of the free. */
#define SG_SOURCES_IN_NETWORK 4 /* A network may hold as much as this many sources. */
#define SG_RESERVED_PART 8      /* Finished handshakes give no right to this last part. */
/* Linux keeps an abandoned request in its listener's queue for six retransmissions. */
#define SG_LINUX_REQUEST_SECONDS 128

/* The slots whose charge ends within one period. */
struct sg_period {
  __u64 end;
  __s32 held;
  __u32 finished;
};

struct sg_share_cell {
  struct sg_period periods[2];
};

struct {
  __uint(type, BPF_MAP_TYPE_ARRAY);
  __uint(max_entries, SG_SHARE_CELLS);
  __type(key, __u32);
  __type(value, struct sg_share_cell);
} sg_shares SEC(".maps");

enum sg_holder { SG_SOURCE, SG_SOURCE_AGAIN, SG_NETWORK, SG_WHOLE_SERVICE, SG_HOLDERS };

SG_INLINE struct sg_share_cell* sg_cell_of(const struct sg_job* job, __u32 holder) {
  const struct sg_flow* flow = &job->packet.flow;
  __u64 bits = sg_source_bits(flow);
  if (holder == SG_NETWORK) bits &= flow->v6 ? 0xffffffffffff : 0xffffff;
  if (holder == SG_WHOLE_SERVICE) bits = 0;
  const __u64* key = sg.settings.table_key.words;
  const __u64 kind = (job->service * SG_HOLDERS + holder) * 2 + flow->v6 * (bits != 0);
  const __u32 index =
      sg_spread(sg_spread(bits ^ key[0]) * (key[1] | 1) + kind * key[2]) % SG_SHARE_CELLS;
  return bpf_map_lookup_elem(&sg_shares, &index);
}

/* The holder's slots in the lower half, and the handshakes that it has finished in the upper. */
SG_GLOBAL __u64 sg_holding_of(const struct sg_job* job, __u32 holder) {
  const struct sg_share_cell* cell = job ? sg_cell_of(job, holder) : NULL;
  if (!cell) return 0;
  __u64 sum = 0;
  for (int i = 0; i < 2; i++) {
    const struct sg_period* period = &cell->periods[i];
    if (job->now >= period->end) continue;
    sum += (__u64)period->finished << 32;
    if (period->held > 0) sum += (__u32)period->held;
  }
  return sum;
}

SG_INLINE __u32 sg_held(__u64 holding) { return (__u32)holding; }
SG_INLINE __u32 sg_finished(__u64 holding) { return holding >> 32; }

SG_INLINE bool sg_is_open(__u32 taken, __u32 limit) {
  return taken < SG_UNSHARED_LIMIT || taken < limit / SG_OPEN_PART;
}

/* How many slots a source may hold without having earned them, or 0 if there is no bound yet. */
SG_INLINE __u32 sg_base_share(const struct sg_job* job, __u32 free) {
  const __u32 limit = sg_service_of(job)->config.pending_limit;
  bool open = sg_is_open(limit - free, limit);
  /* A kernel listener's own queue may be the shorter one, and Linux takes no data once it is full.
   */
  const __u32 queue = job->reply.fastopen_queue;
  if (queue > SG_UNSHARED_LIMIT && limit > SG_UNSHARED_LIMIT) {
    const __u32 queued = sg_held(sg_holding_of(job, SG_WHOLE_SERVICE));
    if (!sg_is_open(queued, queue)) open = false;
    if (queued + free > queue) free = queued < queue ? queue - queued : 0;
  }
  return open ? 0 : 1 + free / SG_SOURCE_PART;
}

/* The event that refuses the SYN one of `free` slots, or SG_EVENT_COUNT if it may have one. */
SG_INLINE enum sg_event sg_judge_share(const struct sg_job* job, __u32 free) {
  const __u32 share = sg_base_share(job, free);
  if (!share) return SG_EVENT_COUNT;
  __u64 source = sg_holding_of(job, SG_SOURCE);
  const __u64 again = sg_holding_of(job, SG_SOURCE_AGAIN);
  if (sg_held(again) < sg_held(source)) source = again;
  /* Each finished handshake earns a slot, so a NAT's share grows as a window in slow start does. */
  if (free > sg_service_of(job)->config.pending_limit / SG_RESERVED_PART &&
      sg_held(source) < sg_finished(source)) {
    return SG_EVENT_COUNT;
  }
  if (sg_held(source) >= share) return SG_EVENT_FASTOPEN_SOURCE_SHARE;
  /* A source's first slot has a wider bound, so that an attacker's neighbours are served. */
  const __u64 network = sg_holding_of(job, SG_NETWORK);
  const __u32 bound = sg_held(source) ? SG_SOURCES_IN_NETWORK * share : 1 + free / 2;
  const bool earned = free > sg_service_of(job)->config.pending_limit / SG_RESERVED_PART &&
                      sg_held(network) < sg_finished(network);
  return earned || sg_held(network) < bound ? SG_EVENT_COUNT : SG_EVENT_FASTOPEN_NETWORK_SHARE;
}

/*
 * Charges a slot with this deadline to its holders, or takes the charge back for a finished
 * handshake. A period is longer than any charge, so a cell needs only two.
 */
SG_GLOBAL int sg_charge_slot(const struct sg_job* job, __u64 deadline, __u32 holder,
                             bool finished) {
  struct sg_share_cell* cell = job ? sg_cell_of(job, holder) : NULL;
  if (!cell) return 0;
  const struct sg_service_config* config = &sg_service_of(job)->config;
  const __u64 extra =
      config->flags & SG_SERVICE_KERNEL ? (__u64)SG_LINUX_REQUEST_SECONDS * sg.settings.second : 0;
  const __u64 length = extra + config->pending_timeout + config->pending_timeout / 8 + 2;
  const __u64 turn = (deadline + extra) / length;
  struct sg_period* period = &cell->periods[turn % 2];
  if (job->now >= period->end) *period = (struct sg_period){.end = (turn + 1) * length};
  __sync_fetch_and_add(&period->held, finished ? -1 : 1);
  if (finished) period->finished++;
  return 0;
}

SG_INLINE void sg_charge_holders(const struct sg_job* job, __u64 deadline, bool finished) {
  sg_charge_slot(job, deadline, SG_SOURCE, finished);
  sg_charge_slot(job, deadline, SG_SOURCE_AGAIN, finished);
  sg_charge_slot(job, deadline, SG_NETWORK, finished);
  if (sg_service_of(job)->config.flags & SG_SERVICE_KERNEL) {
    sg_charge_slot(job, deadline, SG_WHOLE_SERVICE, finished);
  }
}

#endif
