/*
 * A TC filter outlives the process that added it, so on kernels without TCX the filter is only this
 * stub. The kernel empties its map when the map's last descriptor closes, and from then on every
 * frame goes to the next filter.
 */
#include <linux/bpf.h>
#include <linux/pkt_cls.h>

#include <bpf/bpf_helpers.h>

char LICENSE[] SEC("license") = "Dual BSD/GPL";

struct {
  __uint(type, BPF_MAP_TYPE_PROG_ARRAY);
  __uint(max_entries, 1);
  __type(key, __u32);
  __type(value, __u32);
} sg_target SEC(".maps");

SEC("tc")
int syngate_stub(struct __sk_buff* skb) {
  bpf_tail_call_static(skb, &sg_target, 0);
  return TC_ACT_UNSPEC;
}
