/* The benchmark's XDP programs: a floor, and the receiver that checks every reply to a load. */
#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/tcp.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#include "net/load_sequence.h"
#include "replies.h"

#define PROTOCOL_TCP 6
#define LOAD_PREFIX_V4 0xc613 /* 198.19/16 */
#define LOAD_SUBNET_V6 1      /* 2001:db8:1::/48 */

struct {
  __uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
  __uint(max_entries, 1);
  __type(key, __u32);
  __type(value, struct replies);
} totals SEC(".maps");

SEC("xdp")
int bare_tx(struct xdp_md* context) { return XDP_TX; }

static __always_inline __u32 sum_words(const __u16* words, __u32 bytes, const void* end) {
  __u32 sum = 0;
  for (__u32 i = 0; i < 30 && 2 * i < bytes && (const void*)(words + i + 1) <= end; i++) {
    sum += words[i];
  }
  return sum;
}

static __always_inline int sums_to_zero(__u32 sum) { return sum % 0xffff == 0; }

static __always_inline void count_options(struct replies* seen, const __u8* at, const void* end) {
  for (int i = 0; i < 16 && (const void*)(at + 2) <= end; i++) {
    if (at[0] == 30 && at[1] == 12) seen->mptcp++;
    if (at[0] == 34 && at[1] == 10) seen->cookies++;
    at += at[0] <= 1 ? 1 : at[1] & 31;
  }
}

#define SAMPLE 16 /* Reading every reply in full would add to the figures. */

/* `addresses` are the IP header's two, of `size` bytes together. `v4` is null for IPv6. */
static __always_inline int judge(struct replies* seen, const struct iphdr* v4,
                                 const __u16* addresses, __u32 size, const void* end) {
  const struct tcphdr* tcp = (const void*)addresses + size;
  if ((const void*)(tcp + 1) > end) return XDP_DROP;
  const __u32 host = bpf_ntohs(addresses[size / 2 - 1]);
  int right = tcp->syn && tcp->ack && !tcp->rst &&
              bpf_ntohl(tcp->ack_seq) == load_sequence(host, bpf_ntohs(tcp->dest)) + 1;
  if (right && host % SAMPLE == 0) {
    const __u32 length = tcp->doff * 4;
    right = sums_to_zero(sum_words(addresses, size, end) + bpf_htons(PROTOCOL_TCP + length) +
                         sum_words((const __u16*)tcp, length, end)) &&
            (!v4 || sums_to_zero(sum_words((const __u16*)v4, sizeof *v4, end)));
    seen->sampled += right;
    count_options(seen, (const __u8*)(tcp + 1), end);
  }
  seen->syn_acks += right;
  seen->other += !right;
  return XDP_DROP;
}

static __always_inline int count_reflected(struct replies* seen) {
  seen->reflected++;
  return XDP_DROP;
}

SEC("xdp")
int count_replies(struct xdp_md* context) {
  const void* end = (const void*)(long)context->data_end;
  const struct ethhdr* ethernet = (const void*)(long)context->data;
  const __u32 only = 0;
  struct replies* seen = bpf_map_lookup_elem(&totals, &only);
  const struct iphdr* v4 = (const void*)(ethernet + 1);
  const struct ipv6hdr* v6 = (const void*)(ethernet + 1);
  if (!seen || (const void*)(v6 + 1) > end) return XDP_PASS;

  if (ethernet->h_proto == bpf_htons(ETH_P_IP) && v4->protocol == PROTOCOL_TCP) {
    const __u16* words = (const __u16*)&v4->saddr;
    if (words[0] == bpf_htons(LOAD_PREFIX_V4)) return count_reflected(seen);
    if (words[2] != bpf_htons(LOAD_PREFIX_V4)) return XDP_PASS;
    return judge(seen, v4, words, 8, end);
  }
  if (ethernet->h_proto == bpf_htons(ETH_P_IPV6) && v6->nexthdr == PROTOCOL_TCP) {
    const __u16* words = (const __u16*)&v6->saddr;
    if (words[2] == bpf_htons(LOAD_SUBNET_V6)) return count_reflected(seen);
    if (words[10] != bpf_htons(LOAD_SUBNET_V6)) return XDP_PASS;
    return judge(seen, 0, words, 32, end);
  }
  return XDP_PASS;
}
