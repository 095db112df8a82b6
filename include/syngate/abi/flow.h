/* A flow's identity, and the bucketed tables that the controller writes and the gate only reads. */
#ifndef SYNGATE_ABI_FLOW_H
#define SYNGATE_ABI_FLOW_H

#include "syngate/abi/siphash.h"

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "The gate reads headers as little-endian words"
#endif

/* The bytes of an arriving segment's headers: the remote end, then the local one. */
struct sg_flow {
  __u64 addresses[4]; /* IPv4 has both in the first word, and the rest is not read. */
  __u32 ports;
  __u32 v6;
};

/*
 * Tables are indexed by a multilinear hash under a random key, which never leaves the host. It
 * places entries and guards nothing, so it need not be SipHash, which costs ten times as much.
 */
struct sg_table_key {
  __u64 words[12];
};

SG_INLINE __u64 sg_pair_product(const __u64* key, const __u64* pair) {
  typedef __u32 __attribute__((may_alias)) half; /* Two loads are cheaper than three shifts. */
  return (key[0] + ((const half*)pair)[0]) * (key[1] + ((const half*)pair)[1]);
}

/* A bijection that brings the sum's strong upper bits down to the index. */
SG_INLINE __u64 sg_spread(__u64 sum) {
  sum = (sum ^ sum >> 32) * 0x9e3779b97f4a7c15ULL;
  return sum ^ sum >> 32;
}

SG_INLINE __u64 sg_flow_hash(const struct sg_table_key* key, const struct sg_flow* flow) {
  const __u64* k = key->words;
  __u64 sum = sg_pair_product(k, &flow->addresses[0]) + k[2] * flow->ports;
  if (flow->v6) {
    sum += sg_pair_product(k + 3, &flow->addresses[1]) +
           sg_pair_product(k + 5, &flow->addresses[2]) +
           sg_pair_product(k + 7, &flow->addresses[3]);
  }
  return sg_spread(sum);
}

/* `port` is in network order, and 0 stands for the address itself. */
SG_INLINE __u64 sg_endpoint_hash_v4(const struct sg_table_key* key, __u32 address, __u64 port) {
  return sg_spread(key->words[9] ^ (address | port << 32));
}

SG_INLINE __u64 sg_endpoint_hash_v6(const struct sg_table_key* key, const __u64* address,
                                    __u64 port) {
  const __u64* k = key->words;
  return sg_spread(sg_pair_product(k, &address[0]) + sg_pair_product(k + 3, &address[1]) +
                   k[10] * port);
}

/* For a port on every address of one family. */
SG_INLINE __u64 sg_family_hash(const struct sg_table_key* key, __u64 v6, __u64 port) {
  return sg_spread(key->words[8] ^ (v6 | port << 32));
}

SG_INLINE __u64 sg_mac_hash(const struct sg_table_key* key, __u64 mac) {
  return sg_spread(key->words[10] ^ mac);
}

SG_INLINE __u64 sg_token_hash(const struct sg_table_key* key, __u32 token) {
  return sg_spread(key->words[11] ^ token);
}

#define SG_BUCKET_ENTRIES 7
#define SG_MAX_PROBES 16
#define SG_ENTRY_VALUE_BITS 16

/*
 * One cache line. An entry is the hash's upper 48 bits and a value that is not 0, so a single
 * store adds, changes or removes it. An entry whose bucket is full goes to a following one.
 */
struct sg_bucket {
  __u64 entries[SG_BUCKET_ENTRIES];
  __u64 passed; /* Entries that went past this bucket. While it is 0, a search ends here. */
};

SG_INLINE int sg_entry_matches(__u64 entry, __u64 hash) {
  return (entry ^ hash) >> SG_ENTRY_VALUE_BITS == 0;
}

/* Values in the table of flows and tokens: the owning worker, and one of the two states. */
#define SG_FLOW_WORKER 0x0fff
#define SG_FLOW_LIVE 0x1000
#define SG_FLOW_LINGERING 0x2000

/*
 * Beside that table lie two one-byte counts for each bucket, of the entries whose hash leads
 * there. A flood of unknown flows mostly reads a 0, from a thirty-second of the memory.
 */
#define SG_CENSUS_PER_BUCKET 2
#define SG_CENSUS_LINE 64
struct sg_census {
  __u8 counts[SG_CENSUS_LINE];
};

#endif
