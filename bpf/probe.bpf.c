/*
 * Tells the controller what the gate would find behind an endpoint, and renews a listener's
 * overflow mark. It is never attached: the controller runs it once for each question.
 */
#include "kernel/cookie_headers.h"
#include "kernel/listener.h"

char LICENSE[] SEC("license") = "Dual BSD/GPL";

#define SG_CGROUP_DEPTH 32

struct {
  __uint(type, BPF_MAP_TYPE_ARRAY);
  __uint(max_entries, 1);
  __type(key, __u32);
  __type(value, struct sg_probe);
} question SEC(".maps");

static __always_inline bool made_in_cgroup(const struct sock___sg* sk, __u64 id) {
  const struct cgroup___sg* cgroup = sk->sk_cgrp_data.cgroup;
  for (int level = 0; level < SG_CGROUP_DEPTH && cgroup; level++) {
    if (cgroup->kn->id == id) return true;
    cgroup = cgroup->self.parent->cgroup; /* BPF reads 0 through the root's null parent. */
  }
  return false;
}

/* The remote end stays all zeros, so no connection matches. */
static __always_inline void ends_of(const struct sg_kernel_endpoint* local, struct sg_ends* ends) {
  const __be32* address = local->address;
  ends->ipv6 = address[0] || address[1] || address[2] != bpf_htonl(0xffff);
  if (ends->ipv6) {
    __builtin_memcpy(ends->tuple.ipv6.daddr, address, 16);
    ends->tuple.ipv6.dport = bpf_htons(local->port);
  } else {
    ends->tuple.ipv4.daddr = address[3];
    ends->tuple.ipv4.dport = bpf_htons(local->port);
  }
}

SEC("tc")
int sg_probe_listener(struct __sk_buff* skb) {
  const __u32 first = 0;
  struct sg_probe* probe = bpf_map_lookup_elem(&question, &first);
  if (!probe) return 0;

  struct sg_ends ends = {};
  ends_of(&probe->endpoint, &ends);
  struct bpf_sock* sk = sg_socket_find(skb, &ends);
  if (!sk) return 0;

  if (probe->renew_mark) {
    /* Making a cookie for a listener is the one way to mark it without sending it a packet. */
    struct sg_headers syn;
    sg_headers_init(&syn, &ends, 0);
    bpf_tcp_gen_syncookie(sk, &syn.v6, sizeof syn.v6, &syn.tcp, SG_HEADERS_TCP_LENGTH);
  }
  const void* listener = sg_as_listener(sk);
  if (listener) {
    sg_listener_read(listener, &probe->host, &probe->listener);
    probe->in_cgroup = made_in_cgroup(listener, probe->cgroup_id);
  }
  bpf_sk_release(sk);
  return 0;
}
