/*
 * The hand-off calls this instead of dropping a segment. A connection that NAT translates has no
 * socket under the addresses on the wire, so only conntrack can tell its segments from forged ones.
 * It is an object of its own because it loads only where the kernel has conntrack.
 */
#define SG_TC
#include "kernel/handoff_verdict.h"
#include "kernel/shared_maps.h"
#include "tunnel.h"

#define SG_IPS_NAT_MASK 0x30 /* IPS_SRC_NAT and IPS_DST_NAT */

struct nf_conn {
  unsigned long status;
} __attribute__((preserve_access_index));

struct bpf_ct_opts {
  __s32 netns_id;
  __s32 error;
  __u8 l4proto;
  __u8 dir;
  __u8 reserved[2];
};

extern struct nf_conn* bpf_skb_ct_lookup(struct __sk_buff* skb, struct bpf_sock_tuple* tuple,
                                         __u32 tuple_size, struct bpf_ct_opts* options,
                                         __u32 options_size) __ksym;
extern void bpf_ct_release(struct nf_conn* connection) __ksym;

SG_GLOBAL bool sg_is_translated(struct __sk_buff* skb, const struct sg_flow* flow) {
  if (!flow) return false;
  struct sg_ends ends = {};
  sg_ends_of(flow, &ends);
  struct bpf_ct_opts options = {.netns_id = BPF_F_CURRENT_NETNS, .l4proto = SG_TCP};
  struct nf_conn* connection =
      ends.ipv6
          ? bpf_skb_ct_lookup(skb, &ends.tuple, sizeof ends.tuple.ipv6, &options, sizeof options)
          : bpf_skb_ct_lookup(skb, &ends.tuple, sizeof ends.tuple.ipv4, &options, sizeof options);
  if (!connection) return false;
  const bool translated = connection->status & SG_IPS_NAT_MASK;
  bpf_ct_release(connection);
  return translated;
}

SEC("tc")
int sg_ask_conntrack(struct __sk_buff* skb) {
  struct sg_job job = {.service = skb->cb[SG_CB_SERVICE]};
  struct sg_packet* packet = &job.packet;
  const bool translated = sg_locate_inner(skb, packet) == SG_TCP && sg_read_ports(skb, packet) &&
                          sg_read_tcp(skb, packet) && sg_is_translated(skb, &packet->flow);
  job.now = bpf_jiffies64();
  sg_account(skb, &job, translated ? SG_REASON_KERNEL_TRANSLATED : skb->cb[SG_CB_REASON]);
  return translated ? SG_ACTION_PASS : SG_ACTION_DROP;
}

char sg_license[] SEC("license") = "Dual BSD/GPL";
