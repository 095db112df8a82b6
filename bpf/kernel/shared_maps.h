/* What the gate and the hand-off both know about a kernel service's flows. */
#ifndef SYNGATE_BPF_KERNEL_SHARED_MAPS_H
#define SYNGATE_BPF_KERNEL_SHARED_MAPS_H

#include "context.h"
#include "kernel/listener.h"

struct {
  __uint(type, BPF_MAP_TYPE_ARRAY);
  __uint(max_entries, 1);
  __type(key, __u32);
  __type(value, struct sg_kernel_host);
} sg_host SEC(".maps");

/*
 * The kernel may answer a SYN that it was passed with a cookie of its own, which only it can check.
 * So each such SYN leaves a word, which lets just its ACK through until another takes the place.
 */
struct {
  __uint(type, BPF_MAP_TYPE_ARRAY);
  __uint(max_entries, SG_KERNEL_PASSED_SYNS);
  __type(key, __u32);
  __type(value, __u64);
} sg_passed SEC(".maps");

SG_INLINE const struct sg_kernel_host* sg_kernel_host(void) {
  const __u32 first = 0;
  return bpf_map_lookup_elem(&sg_host, &first);
}

SG_INLINE __u64* sg_passed_place(__u64 hash) {
  const __u32 index = hash % SG_KERNEL_PASSED_SYNS;
  return bpf_map_lookup_elem(&sg_passed, &index);
}

SG_INLINE __u64 sg_passed_word(__u64 hash, __u32 irs) { return hash >> 32 << 32 | irs; }

SG_INLINE struct sg_kernel_endpoint sg_local_end(const struct sg_flow* flow) {
  struct sg_kernel_endpoint local = {{0, 0, bpf_htonl(0xffff), flow->addresses[0] >> 32},
                                     bpf_ntohs(flow->ports >> 16)};
  if (flow->v6) __builtin_memcpy(local.address, &flow->addresses[2], sizeof local.address);
  return local;
}

/* The clock of the kernel's TCP timestamps. */
SG_INLINE __u32 sg_kernel_milliseconds(void) { return bpf_ktime_get_ns() / 1000000; }

#endif
