/* Longest-prefix search in the tries of abi/routes.h. */
#ifndef SYNGATE_BPF_TRIE_H
#define SYNGATE_BPF_TRIE_H

#include "context.h"

SG_INLINE __u32 sg_trie_step(__u64 entry, __u64 bytes) {
  return sg.routes.nodes[entry % SG_TRIE_NODES][bytes & 0xff];
}

SG_GLOBAL __u32 sg_search_trie(__u32 entry, __u64 first, __u64 second) {
  for (int i = 0; i < 16 && (entry & SG_TRIE_NODE); i++) {
    if (i == 8) first = second;
    entry = sg_trie_step(entry, first);
    first >>= 8;
  }
  return entry;
}

/*
 * Where the CPU's return predictor is defended, a call costs as much as a SipHash round. So the
 * steps of an IPv4 address, or of an IPv6 /64, are taken here.
 */
SG_INLINE __u32 sg_search_by_remote(const __u16 roots[2], const struct sg_flow* flow) {
  __u32 entry = flow->v6 ? roots[1] : roots[0];
#pragma unroll
  for (int i = 0; i < 8; i++) {
    if (!(entry & SG_TRIE_NODE)) return entry;
    entry = sg_trie_step(entry, flow->addresses[0] >> 8 * i);
  }
  return entry & SG_TRIE_NODE ? sg_search_trie(entry, flow->addresses[1], 0) : entry;
}

SG_INLINE __u32 sg_search_by_local(const __u16 roots[2], const struct sg_flow* flow) {
  if (sg_likely(!sg_u32(roots))) return 0;
  return flow->v6 ? sg_search_trie(roots[1], flow->addresses[2], flow->addresses[3])
                  : sg_search_trie(roots[0], flow->addresses[0] >> 32, 0);
}

#endif
