/* Makes a tap a port of VLAN 100, on a kernel that may have no VLAN devices. */
#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/pkt_cls.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

enum { VLAN = 100 };

SEC("tag")
int add_tag(struct __sk_buff* frame) {
  return bpf_skb_vlan_push(frame, bpf_htons(ETH_P_8021Q), VLAN) ? TC_ACT_SHOT : TC_ACT_OK;
}

/* A frame without that one tag is dropped, as a switch would. */
SEC("untag")
int remove_tag(struct __sk_buff* frame) {
  if (!frame->vlan_present || (frame->vlan_tci & 0xfff) != VLAN) return TC_ACT_SHOT;
  return bpf_skb_vlan_pop(frame) || frame->vlan_present ? TC_ACT_SHOT : TC_ACT_OK;
}

char LICENSE[] SEC("license") = "Dual BSD/GPL";
