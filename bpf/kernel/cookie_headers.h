/* Headers built on the stack, for the kernel's cookie helpers, which take nothing else. */
#ifndef SYNGATE_BPF_KERNEL_COOKIE_HEADERS_H
#define SYNGATE_BPF_KERNEL_COOKIE_HEADERS_H

#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/tcp.h>

#include <bpf/bpf_endian.h>

#include "kernel/listener.h"

struct sg_headers {
  union {
    struct iphdr v4;
    struct ipv6hdr v6;
  };
  struct tcphdr tcp;
  __be32 mss_option;
};

#define SG_HEADERS_TCP_LENGTH (sizeof(struct tcphdr) + sizeof(__be32))

/* Fills in a SYN between `ends`, with the sequence number 0. */
static __always_inline void sg_headers_init(struct sg_headers* headers, const struct sg_ends* ends,
                                            __u16 mss) {
  __builtin_memset(headers, 0, sizeof *headers);
  if (ends->ipv6) {
    headers->v6.version = 6;
    __builtin_memcpy(&headers->v6.saddr, ends->tuple.ipv6.saddr, 16);
    __builtin_memcpy(&headers->v6.daddr, ends->tuple.ipv6.daddr, 16);
    headers->tcp.source = ends->tuple.ipv6.sport;
    headers->tcp.dest = ends->tuple.ipv6.dport;
  } else {
    headers->v4.version = 4;
    headers->v4.saddr = ends->tuple.ipv4.saddr;
    headers->v4.daddr = ends->tuple.ipv4.daddr;
    headers->tcp.source = ends->tuple.ipv4.sport;
    headers->tcp.dest = ends->tuple.ipv4.dport;
  }
  headers->tcp.doff = SG_HEADERS_TCP_LENGTH / 4;
  headers->tcp.syn = 1;
  headers->mss_option = bpf_htonl(0x0204U << 16 | mss);
}

#endif
