/* Each service's policy for the User Timeout Option. */
#ifndef SYNGATE_BPF_UTO_POLICIES_H
#define SYNGATE_BPF_UTO_POLICIES_H

#include "context.h"

struct {
  __uint(type, BPF_MAP_TYPE_ARRAY);
  __uint(map_flags, BPF_F_MMAPABLE);
  __uint(max_entries, SG_MAX_SERVICES);
  __type(key, __u32);
  __type(value, struct sg_uto_policy);
} sg_uto SEC(".maps");

/* What the service puts in the option, or 0 if it sends none. */
SG_INLINE __be16 sg_uto_field(const struct sg_job* job) {
  const __u32 id = job->service;
  const struct sg_uto_policy* policy = bpf_map_lookup_elem(&sg_uto, &id);
  return policy ? policy->field : 0;
}

#endif
