/* The host's routes and neighbours, and other sets of prefixes, as the gate searches them. */
#ifndef SYNGATE_ABI_ROUTES_H
#define SYNGATE_ABI_ROUTES_H

#include <linux/types.h>

/*
 * A trie takes an address byte by byte. A root, like an entry of a node, is a value or leads to a
 * node. The controller builds in one half of the nodes and hops while the gate reads the other.
 */
#define SG_TRIE_NODE 0x8000U
#define SG_TRIE_NODES 4096
#define SG_HOPS 2048

/* Sets of local addresses that the policy rules tell apart. */
#define SG_ROUTE_CLASSES 64
/* The next hops of one route that a reply can choose among. */
#define SG_MAX_NEXT_HOPS 8
#define SG_MAX_NEIGHBOURS 16384

/* Above the six bytes of a neighbour's Ethernet address. */
#define SG_NEIGHBOUR_KNOWN (1ULL << 48)
#define SG_NEIGHBOUR_STALE (1ULL << 49)

/* Addresses on a link that the gate may have Linux look for in a second, and the workers too. */
#define SG_SOLICITATIONS_PER_SECOND 64

enum sg_hop_kind {
  SG_HOP_GATEWAY,
  SG_HOP_ON_LINK,
  SG_HOP_NO_NEIGHBOURS, /* A tunnel device, for one. */
  SG_HOP_REJECT,
};

/* The value of a route. 0 stands for none, and the reply then goes back the way the SYN came. */
struct sg_hop {
  __u64 gateway;    /* Its Ethernet address and state. */
  __u32 device;     /* The index of the route's device. */
  __u16 interfaces; /* As bits, those that the device is, or rests on. */
  __u16 direct;     /* Those of them with nothing but VLAN devices in between. */
  __u16 vlan;       /* The innermost tag of its frames there, or 0. */
  __u16 mss;
  __u16 next; /* Another hop, which is as good if the SYN came from it; or 0. */
  __u16 kind;
  __u64 reserved;
};

/* Key of the map of neighbours. An IPv4 address is in the first four bytes. */
struct sg_neighbour {
  __u64 address[2];
  __u32 device;
  __u32 v6;
};

/* Roots come in pairs, for IPv4 and IPv6. */
struct sg_routes {
  __u16 tunnel_senders[2];
  __u16 local[2];   /* What the host accepts beside the addresses in the endpoint table. */
  __u16 classes[2]; /* By local address. */
  __u16 tables[SG_ROUTE_CLASSES][2];
  __u64 mark; /* Random: the source address of a reply that XDP leaves to TC. */
  struct sg_hop hops[SG_HOPS] __attribute__((aligned(64)));
  __u16 nodes[SG_TRIE_NODES][256];
};

#endif
