/*
 * Chooses a reply's next hop and bounds its MSS, by the controller's copy of the host's routes.
 * bpf_fib_lookup() would cost as much as the cookie, and works only where forwarding is on.
 *
 * The gate itself sends a reply only out of the device that the SYN came by, to a known neighbour.
 * Any other it gives to Linux's neighbour layer: see reply_exit.h.
 */
#ifndef SYNGATE_BPF_ROUTE_H
#define SYNGATE_BPF_ROUTE_H

#include "device.h"

struct {
  __uint(type, BPF_MAP_TYPE_HASH);
  __uint(map_flags, BPF_F_NO_PREALLOC);
  __uint(max_entries, SG_MAX_NEIGHBOURS);
  __type(key, struct sg_neighbour);
  __type(value, __u64);
} sg_neighbours SEC(".maps");

#define SG_SOLICITED_PLACES 1024
/* Linux gives up on a neighbour after 3 s. Until then some more replies may wait for it. */
#define SG_SOLICITATION_SECONDS 4
#define SG_REPLIES_PER_SOLICITATION 32

struct sg_solicitations {
  __u64 window_end;
  __u64 in_window;
  struct sg_solicited {
    __u64 until;
    __u32 tag;
    __u32 replies;
  } places[SG_SOLICITED_PLACES];
};

struct {
  __uint(type, BPF_MAP_TYPE_ARRAY);
  __uint(max_entries, 1);
  __type(key, __u32);
  __type(value, struct sg_solicitations);
} sg_solicited SEC(".maps");

SG_INLINE const struct sg_hop* sg_hop_at(__u64 index) { return &sg.routes.hops[index % SG_HOPS]; }

/* Whether Linux may get a reply for which it will look for the neighbour with this hash. */
SG_GLOBAL bool sg_may_solicit(__u64 hash, __u64 now) {
  const __u32 first = 0;
  struct sg_solicitations* all = bpf_map_lookup_elem(&sg_solicited, &first);
  if (!all) return false;
  struct sg_solicited* place = &all->places[hash % SG_SOLICITED_PLACES];
  if (place->tag == hash >> 32 && now < place->until) {
    if (place->replies >= SG_REPLIES_PER_SOLICITATION) return false;
    ++place->replies;
    return true;
  }
  if (now >= all->window_end) {
    all->window_end = now + sg.settings.second;
    all->in_window = 0;
  }
  if (all->in_window >= SG_SOLICITATIONS_PER_SECOND ||
      __sync_fetch_and_add(&all->in_window, 1) >= SG_SOLICITATIONS_PER_SECOND) {
    return false;
  }
  *place = (struct sg_solicited){now + (__u64)SG_SOLICITATION_SECONDS * sg.settings.second,
                                 hash >> 32, 1};
  return true;
}

SG_INLINE __u64 sg_remote_hash(const struct sg_flow* flow) {
  const struct sg_table_key* key = &sg.settings.table_key;
  return flow->v6 ? sg_endpoint_hash_v6(key, flow->addresses, 0)
                  : sg_endpoint_hash_v4(key, flow->addresses[0], 0);
}

SG_INLINE __u64 sg_next_neighbour(const struct sg_hop* hop, const struct sg_flow* flow) {
  if (hop->kind != SG_HOP_ON_LINK) return hop->gateway;
  struct sg_neighbour key = {{flow->addresses[0], flow->addresses[1]}, hop->device, flow->v6};
  if (!flow->v6) key = (struct sg_neighbour){{(__u32)flow->addresses[0]}, hop->device, 0};
  const __u64* neighbour = bpf_map_lookup_elem(&sg_neighbours, &key);
  return neighbour ? *neighbour : 0;
}

SG_INLINE __u32 sg_interface_bit(const struct sg_job* job) {
  return 1U << (job->device & SG_DEVICE_INTERFACE);
}

/* Below a VLAN device, its own tag does not count. */
SG_INLINE __u32 sg_vlan_above(const struct sg_job* job) {
  return job->packet.vlan == job->device >> SG_DEVICE_VLAN_SHIFT ? 0 : job->packet.vlan;
}

SG_INLINE bool sg_came_by(const struct sg_job* job, const struct sg_hop* hop) {
  return (hop->interfaces & sg_interface_bit(job)) && hop->vlan == sg_vlan_above(job);
}

SG_INLINE bool sg_is_sender(__u64 neighbour, __u64 sender) {
  return (neighbour & (SG_NEIGHBOUR_KNOWN | SG_MAC_MASK)) == (sender | SG_NEIGHBOUR_KNOWN);
}

SG_INLINE void sg_limit_mss(struct sg_job* job, const struct sg_hop* hop) {
  if (hop->mss < job->reply.mss) job->reply.mss = hop->mss;
}

/* True if the hop leads back to the sender, which the reply then does. */
SG_GLOBAL bool sg_returns_by(struct sg_job* job, __u32 index, __u64 sender) {
  const struct sg_hop* hop = sg_hop_at(index);
  if (!job || !sg_came_by(job, hop) ||
      !sg_is_sender(sg_next_neighbour(hop, &job->packet.flow), sender)) {
    return false;
  }
  sg_limit_mss(job, hop);
  return true;
}

/* The next hop's address takes the place of the sender's, to which the reply will go. */
SG_GLOBAL bool sg_divert_reply(struct sg_frame* frame, struct sg_job* job, __u32 index) {
  if (!job) return false;
  const struct sg_hop* hop = sg_hop_at(index);
  if (hop->kind == SG_HOP_REJECT) return false;
  sg_limit_mss(job, hop);
  const __u64 neighbour = sg_next_neighbour(hop, &job->packet.flow);
  const bool came_by = sg_came_by(job, hop);
  bool to_linux = true;
  if (!(neighbour & SG_NEIGHBOUR_KNOWN)) {
    if (hop->kind == SG_HOP_ON_LINK &&
        !sg_may_solicit(sg_remote_hash(&job->packet.flow), job->now)) {
      sg_note(job, SG_EVENT_NEIGHBOUR_LIMIT);
      return came_by;
    }
  } else if (came_by && (hop->direct & sg_interface_bit(job))) {
    /* Linux confirms a neighbour only when it has something to send there. */
    to_linux = (neighbour & SG_NEIGHBOUR_STALE) && sg_may_solicit(sg_spread(neighbour), job->now);
  }
  if (to_linux && !SG_AT_TC && sg_interface_of(job->device)->lacks_exit) {
    if (!came_by || !(neighbour & SG_NEIGHBOUR_KNOWN)) return true;
  } else if (to_linux) {
    job->reply.hop = index;
    return true;
  }
  __u8* ethernet = sg_begin(frame);
  if (ethernet + SG_ETHERNET_SIZE > sg_end(frame)) return false;
  sg_u32(ethernet + 6) = neighbour;
  sg_u16(ethernet + 10) = neighbour >> 32;
  return true;
}

SG_GLOBAL bool sg_route_unusual_reply(struct sg_frame* frame, struct sg_job* job, __u32 first,
                                      __u64 sender) {
  if (!job) return false;
  /* The host has no device for a VLAN that only the `vlans` list names, and so no route. */
  if (job->packet.vlan_mtu == SG_ANY_MTU && sg_vlan_above(job)) return true;
  __u32 index = first;
  for (int i = 0; i < SG_MAX_NEXT_HOPS && index; i++) {
    if (sg_returns_by(job, index, sender)) return true;
    index = sg_hop_at(index)->next;
  }
  return sg_divert_reply(frame, job, first);
}

/* False if the reply must not be sent. */
SG_INLINE bool sg_route_reply(struct sg_frame* frame, struct sg_job* job) {
  const struct sg_flow* flow = &job->packet.flow;
  __u64 table = sg_search_by_local(sg.routes.classes, flow);
  barrier_var(table);
  const __u32 index = sg_search_by_remote(sg.routes.tables[table % SG_ROUTE_CLASSES], flow);
  const __u8* ethernet = sg_begin(frame);
  if (!index || ethernet + SG_ETHERNET_SIZE > sg_end(frame)) return true;
  const struct sg_hop* hop = sg_hop_at(index);
  const __u64 sender = sg_u64(ethernet + 4) >> 16;
  if (sg_likely(sg_is_sender(hop->gateway, sender) && sg_came_by(job, hop))) {
    sg_limit_mss(job, hop);
    return true;
  }
  return sg_route_unusual_reply(frame, job, index, sender);
}

#endif
