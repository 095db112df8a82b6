/* Finds the socket of Linux that a segment would reach. */
#ifndef SYNGATE_BPF_SOCKETS_H
#define SYNGATE_BPF_SOCKETS_H

#include "hook.h"
#include "syngate/abi/flow.h"

/* Both ends of a segment that arrives, as the kernel's helpers take them. */
struct sg_ends {
  struct bpf_sock_tuple tuple;
  bool ipv6;
};

/* The caller releases the socket. It may be a request or in TIME-WAIT. */
static __always_inline struct bpf_sock* sg_socket_find(void* ctx, struct sg_ends* ends) {
  if (ends->ipv6) {
    return bpf_skc_lookup_tcp(ctx, &ends->tuple, sizeof ends->tuple.ipv6, BPF_F_CURRENT_NETNS, 0);
  }
  return bpf_skc_lookup_tcp(ctx, &ends->tuple, sizeof ends->tuple.ipv4, BPF_F_CURRENT_NETNS, 0);
}

SG_INLINE void sg_ends_of(const struct sg_flow* flow, struct sg_ends* ends) {
  ends->ipv6 = flow->v6;
  if (flow->v6) {
    __builtin_memcpy(&ends->tuple, flow->addresses, sizeof flow->addresses);
    sg_u32(&ends->tuple.ipv6.sport) = flow->ports;
  } else {
    sg_u64(&ends->tuple) = flow->addresses[0];
    sg_u32(&ends->tuple.ipv4.sport) = flow->ports;
  }
}

#endif
