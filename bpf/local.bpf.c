/*
 * At the TC ingress of `lo`. A client on this host never passes the gate, so its connection to an
 * engine service is given to a kernel socket of the daemon. A port on which some program listens
 * stays that program's.
 */
#define SG_TC
#include "syngate/abi/local.h"
#include "kernel/shared_maps.h"
#include "lookup.h"
#include "parse.h"

struct {
  __uint(type, BPF_MAP_TYPE_ARRAY);
  __uint(max_entries, 1);
  __type(key, __u32);
  __type(value, struct sg_local_doors);
} sg_doors SEC(".maps");

/* The relays' backends. While one is down, its relay must not be led back to a service. */
struct {
  __uint(type, BPF_MAP_TYPE_HASH);
  __uint(map_flags, BPF_F_NO_PREALLOC);
  __uint(max_entries, 2 * SG_MAX_SERVICES);
  __type(key, struct sg_kernel_endpoint);
  __type(value, __u8);
} sg_backends SEC(".maps");

SG_INLINE bool sg_read_flow(struct __sk_buff* skb, struct sg_flow* flow) {
  struct sg_packet packet = {};
  const __u8* ip = sg_begin(skb) + SG_ETHERNET_SIZE;
  if (sg_is_plain_ipv4(ip, sg_end(skb)) && ip[9] == SG_TCP) {
    sg_take_ipv4(&packet, ip, SG_ETHERNET_SIZE, SG_IPV4_SIZE);
    packet.flow.ports = sg_u32(ip + SG_IPV4_SIZE);
  } else if (sg_is_plain_ipv6(ip, sg_end(skb)) && ip[6] == SG_TCP) {
    sg_take_ipv6(&packet, ip, SG_ETHERNET_SIZE);
    packet.flow.ports = sg_u32(ip + SG_IPV6_SIZE);
  } else {
    return false;
  }
  *flow = packet.flow;
  return true;
}

/* A service on every address is on the loopback addresses too. */
SG_GLOBAL bool sg_serves_locally(const struct sg_flow* flow) {
  if (!flow) return false;
  const __u32 port_word = sg_port_word(flow);
  __u32 endpoint = sg_find_service(flow, port_word);
  const bool loopback = flow->v6 ? !flow->addresses[2] : (__u8)(flow->addresses[0] >> 32) == 127;
  if (!endpoint && loopback) endpoint = port_word & SG_PORT_SERVICE;
  if (!endpoint && loopback && (port_word & SG_PORT_BY_FAMILY)) endpoint = sg_find_by_family(flow);
  if (!endpoint || (endpoint & SG_ENDPOINT_JOINS_ONLY)) return false;
  const struct sg_service* service = &sg.services[(endpoint - 1) & (SG_MAX_SERVICES - 1)];
  if (service->config.flags & (SG_SERVICE_KERNEL | SG_SERVICE_REFUSING)) return false;
  const struct sg_kernel_endpoint local = sg_local_end(flow);
  return !sg_is_refused(flow, service) && !bpf_map_lookup_elem(&sg_backends, &local);
}

SG_GLOBAL int sg_open_door(struct __sk_buff* skb, const struct sg_flow* flow) {
  const __u32 first = 0;
  const struct sg_local_doors* doors = bpf_map_lookup_elem(&sg_doors, &first);
  if (!flow || !doors) return 0;
  struct sg_ends ends = {};
  sg_ends_of(flow, &ends);
  struct bpf_sock* sk = sg_socket_find(skb, &ends);
  if (sk) {
    bpf_sk_release(sk);
    return 0;
  }
  struct sg_ends door = {.ipv6 = ends.ipv6};
  if (door.ipv6) {
    door.tuple.ipv6.daddr[3] = bpf_htonl(1);
    door.tuple.ipv6.dport = doors->ports[1];
  } else {
    door.tuple.ipv4.daddr = bpf_htonl(0x7f000001);
    door.tuple.ipv4.dport = doors->ports[0];
  }
  sk = sg_socket_find(skb, &door);
  if (!sk) return 0;
  bpf_sk_assign(skb, sk, 0);
  bpf_sk_release(sk);
  return 0;
}

SEC("tc")
int sg_local(struct __sk_buff* skb) {
  struct sg_flow flow = {};
  if (sg_read_flow(skb, &flow) && sg_port_word(&flow) % SG_PORT_HOLDER &&
      sg_serves_locally(&flow)) {
    sg_open_door(skb, &flow);
  }
  return SG_ACTION_PASS;
}

char sg_license[] SEC("license") = "Dual BSD/GPL";
