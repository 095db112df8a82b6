/* Whose a frame is: services by endpoint, flows and tokens by hash, and sources by prefix. */
#ifndef SYNGATE_BPF_LOOKUP_H
#define SYNGATE_BPF_LOOKUP_H

#include "retired_flows.h"
#include "trie.h"

/*
 * The controller sizes these two. They have sizes in place of types, since Linux 6.1 would not find
 * a map with BTF equal to `struct sg_flow_table`.
 */
struct {
  __uint(type, BPF_MAP_TYPE_ARRAY);
  __uint(map_flags, BPF_F_MMAPABLE | BPF_F_INNER_MAP);
  __uint(max_entries, 1);
  __uint(key_size, sizeof(__u32));
  __uint(value_size, sizeof(struct sg_bucket));
} sg_flows SEC(".maps");

struct {
  __uint(type, BPF_MAP_TYPE_ARRAY);
  __uint(map_flags, BPF_F_MMAPABLE | BPF_F_INNER_MAP);
  __uint(max_entries, 1);
  __uint(key_size, sizeof(__u32));
  __uint(value_size, sizeof(struct sg_census));
} sg_census SEC(".maps");

/* Holds the lists in force, their replacements, and those that a frame may still be reading. */
struct {
  __uint(type, BPF_MAP_TYPE_LPM_TRIE);
  __uint(map_flags, BPF_F_NO_PREALLOC);
  __uint(max_entries, 3 * (SG_MAX_PREFIXES + 2 * SG_MAX_SERVICES));
  __type(key, struct sg_prefix);
  __type(value, __u8);
} sg_prefixes SEC(".maps");

SG_GLOBAL __u32 sg_search_flows(__u64 hash) {
  for (__u32 probe = 0; probe < SG_MAX_PROBES; probe++) {
    const __u32 index = (hash + probe) & sg.settings.bucket_mask;
    const struct sg_bucket* bucket = bpf_map_lookup_elem(&sg_flows, &index);
    const int value = bucket ? sg_search_bucket(bucket, hash) : 0;
    if (value >= 0) return value;
  }
  return 0;
}

SG_GLOBAL __u32 sg_search_endpoints(__u64 hash) {
  for (__u32 probe = 0; probe < SG_MAX_PROBES; probe++) {
    const int value = sg_search_bucket(&sg.endpoints[(hash + probe) % SG_ENDPOINT_BUCKETS], hash);
    if (value >= 0) return value;
  }
  return 0;
}

/* The value of a flow or a token of this generation, or 0. */
SG_INLINE __u32 sg_find_own_flow(__u64 hash) {
  const __u32 index = hash & (sg.settings.bucket_mask * SG_CENSUS_PER_BUCKET + 1);
  const __u32 line = index / SG_CENSUS_LINE;
  const struct sg_census* census = bpf_map_lookup_elem(&sg_census, &line);
  return census && census->counts[index % SG_CENSUS_LINE] ? sg_search_flows(hash) : 0;
}

/* The same of any generation. */
SG_INLINE __u32 sg_find_flow(__u64 hash) {
  const __u32 own = sg_find_own_flow(hash);
  return sg_unlikely(sg.settings.retired) && !own ? sg_search_retired(hash) : own;
}

/* The value of the flow's local address with `port`, or 0. */
SG_INLINE __u32 sg_find_endpoint(const struct sg_flow* flow, __be16 port) {
  const struct sg_table_key* key = &sg.settings.table_key;
  const __u64 hash = flow->v6 ? sg_endpoint_hash_v6(key, &flow->addresses[2], port)
                              : sg_endpoint_hash_v4(key, flow->addresses[0] >> 32, port);
  const __u64 first = sg_read_once(sg.endpoints[hash % SG_ENDPOINT_BUCKETS].entries[0]);
  return sg_likely(sg_entry_matches(first, hash)) ? (__u16)first : sg_search_endpoints(hash);
}

SG_INLINE __be16 sg_local_port(const struct sg_flow* flow) { return flow->ports >> 16; }

SG_INLINE __u32 sg_port_word(const struct sg_flow* flow) {
  return sg_read_once(sg.ports[sg_local_port(flow)]);
}

/* Whether the host accepts the flow's local address. */
SG_INLINE bool sg_is_local(const struct sg_flow* flow) {
  return sg_likely(sg_find_endpoint(flow, 0) & SG_ADDRESS_LOCAL) ||
         sg_search_by_local(sg.routes.local, flow);
}

/* The endpoint value of the service on 0.0.0.0 or ::, or 0. */
SG_INLINE __u32 sg_find_by_family(const struct sg_flow* flow) {
  const struct sg_table_key* key = &sg.settings.table_key;
  return sg_search_endpoints(sg_family_hash(key, flow->v6, sg_local_port(flow)));
}

/* The endpoint value of the service that the flow goes to, or 0. */
SG_INLINE __u32 sg_find_service(const struct sg_flow* flow, __u32 port_word) {
  __u32 everywhere = 0;
  if (port_word & SG_PORT_BY_ADDRESS) {
    const __u32 endpoint = sg_find_endpoint(flow, sg_local_port(flow));
    if (endpoint) return endpoint;
    port_word = sg_port_word(flow); /* A reload may just have moved it to every address. */
    if (port_word & SG_PORT_BY_FAMILY) everywhere = sg_find_by_family(flow);
  }
  if (!everywhere) everywhere = port_word & SG_PORT_SERVICE;
  return everywhere && sg_is_local(flow) ? everywhere : 0;
}

/* Whether a reply could reach many hosts, this host, or none. */
SG_INLINE bool sg_bad_address(const struct sg_frame* frame, const struct sg_flow* flow) {
  const __u8* ethernet = sg_begin(frame);
  if (ethernet + 12 > sg_end(frame) || ((ethernet[0] | ethernet[6]) & 1)) return true;
  const __u64* addresses = flow->addresses;
  const __u8 first = addresses[0];
  if (flow->v6) {
    /* ::/64 holds the unspecified, the loopback and the IPv4-mapped addresses. */
    return first == 0xff || !addresses[0] ||
           (addresses[1] == addresses[3] && addresses[0] == addresses[2]);
  }
  const __u32 source = addresses[0];
  if (first == 0 || first == 127 || first >> 4 == 14 || source == addresses[0] >> 32) return true;
  if (sg_likely(~source & sg.settings.broadcast_bits)) return false;
  const __u64 hash = sg_endpoint_hash_v4(&sg.settings.table_key, source, 0);
  return source == 0xffffffff || (sg_search_endpoints(hash) & SG_ADDRESS_BROADCAST);
}

SG_GLOBAL bool sg_is_denied(const struct sg_flow* flow, __u32 list) {
  if (!flow) return true;
  const struct sg_prefix source = {
      .bits = flow->v6 ? 32 + 128 : 32 + 32,
      .list = 2 * list + flow->v6,
      .address = {flow->addresses[0], flow->addresses[1]},
  };
  const __u8* allowed = bpf_map_lookup_elem(&sg_prefixes, &source);
  return !allowed || !*allowed;
}

SG_INLINE bool sg_is_refused(const struct sg_flow* flow, const struct sg_service* service) {
  const __u32 list = sg_read_once(service->config.source_list);
  return sg_unlikely(list) && sg_is_denied(flow, list);
}

#endif
