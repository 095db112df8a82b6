/* Finds the flows and MPTCP tokens that retired generations still serve (abi/generation.h). */
#ifndef SYNGATE_BPF_RETIRED_FLOWS_H
#define SYNGATE_BPF_RETIRED_FLOWS_H

#include "context.h"

/* Above a flow's value, 1 + the retired generation that has it. */
#define SG_FLOW_GENERATION_SHIFT 16

/* Each generation chooses its own sizes, which BPF_F_INNER_MAP allows. */
struct sg_flow_table {
  __uint(type, BPF_MAP_TYPE_ARRAY);
  __uint(map_flags, BPF_F_MMAPABLE | BPF_F_INNER_MAP);
  __uint(max_entries, 1);
  __uint(key_size, sizeof(__u32));
  __uint(value_size, sizeof(struct sg_bucket));
};

_Static_assert(sizeof(struct sg_census) == sizeof(struct sg_bucket), "One map holds both kinds");

/* At twice a generation's number its flows, and behind them their census. */
struct {
  __uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
  __uint(max_entries, 2 * SG_MAX_GENERATIONS);
  __type(key, __u32);
  __array(values, struct sg_flow_table);
} sg_retired SEC(".maps");

/* The entry's value, 0 if the table has none, or -1 if a following bucket may have it. */
SG_INLINE int sg_search_bucket(const struct sg_bucket* bucket, __u64 hash) {
  for (int i = 0; i < SG_BUCKET_ENTRIES; i++) {
    const __u64 entry = sg_read_once(bucket->entries[i]);
    if (sg_entry_matches(entry, hash)) return (__u16)entry;
  }
  return bucket->passed ? -1 : 0;
}

SG_GLOBAL __u32 sg_search_generation(__u64 hash, __u32 generation) {
  const __u32* mask = &sg.generations[generation % SG_MAX_GENERATIONS].bucket_mask;
  __u32 key = 2 * generation + 1;
  void* table = bpf_map_lookup_elem(&sg_retired, &key);
  if (!table) return 0;
  key = (hash & (sg_read_once(*mask) * SG_CENSUS_PER_BUCKET + 1)) / SG_CENSUS_LINE;
  const struct sg_census* census = bpf_map_lookup_elem(table, &key);
  if (!census || !census->counts[hash % SG_CENSUS_LINE]) return 0;
  key = 2 * generation;
  table = bpf_map_lookup_elem(&sg_retired, &key);
  if (!table) return 0;
  for (__u32 probe = 0; probe < SG_MAX_PROBES; probe++) {
    key = (hash + probe) & sg_read_once(*mask);
    const struct sg_bucket* bucket = bpf_map_lookup_elem(table, &key);
    const int value = bucket ? sg_search_bucket(bucket, hash) : 0;
    if (value >= 0) return value;
  }
  return 0;
}

/* It carries nothing from one turn to the next, which Linux 6.1 could not verify. */
SG_GLOBAL __u32 sg_first_retired(__u64 hash, __u32 states) {
#pragma nounroll
  for (__u32 generation = 0; generation < SG_MAX_GENERATIONS; generation++) {
    const __u64 rest = sg_read_once(sg.settings.retired) >> generation;
    if (!rest) break;
    const __u32 value = rest & 1 ? sg_search_generation(hash, generation) : 0;
    if (value & states) return value | (generation + 1) << SG_FLOW_GENERATION_SHIFT;
  }
  return 0;
}

/* The value with its generation, or 0. A flow may linger in one while it is live in another. */
SG_INLINE __u32 sg_search_retired(__u64 hash) {
  const __u32 any = sg_first_retired(hash, SG_FLOW_LIVE | SG_FLOW_LINGERING);
  if (!(any & SG_FLOW_LINGERING)) return any;
  return sg_first_retired(hash, SG_FLOW_LIVE) ?: any;
}

#endif
