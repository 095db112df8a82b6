/* The gate's fixed-size tables: its one global variable, which the controller maps into memory. */
#ifndef SYNGATE_ABI_STATE_H
#define SYNGATE_ABI_STATE_H

#include "syngate/abi/cookie.h"
#include "syngate/abi/device.h"
#include "syngate/abi/flow.h"
#include "syngate/abi/generation.h"
#include "syngate/abi/limits.h"
#include "syngate/abi/routes.h"
#include "syngate/abi/service.h"
#include "syngate/abi/trace.h"

/* Frames of no service are counted under this id. */
#define SG_NO_SERVICE SG_MAX_SERVICES

/* A local port's word. While it is 0, the port's segments are the kernel's. */
#define SG_PORT_SERVICE 0x0fffU    /* 1 + the service that listens on every address, or 0. */
#define SG_PORT_BY_ADDRESS 0x1000U /* The endpoint table has entries for the port. */
#define SG_PORT_BY_FAMILY 0x2000U  /* Among them, one for the unspecified address. */
#define SG_PORT_EPHEMERAL 0x4000U  /* Linux may give it to an outgoing connection. */
#define SG_PORT_HOLDER 0x10000U    /* Added by each worker that has flows on the port. */

/* Values in the endpoint table, for an address and a port... */
#define SG_ENDPOINT_SERVICE 0x0fffU /* 1 + the service. */
#define SG_ENDPOINT_JOINS_ONLY 0x1000U
/* ...and for an address alone. */
#define SG_ADDRESS_LOCAL 1U
#define SG_ADDRESS_SERVED 2U
#define SG_ADDRESS_BROADCAST 4U
/* ...and for an Ethernet address of the host. */
#define SG_MAC_OWN 1U

#define SG_ENDPOINT_BUCKETS 8192

#define SG_NOTES_IN_SET 4

/* New keys are written to the next bank, and one store then switches to it. */
#define SG_KEY_BANKS 16

struct sg_settings {
  struct sg_table_key table_key;
  __u64 phase_step; /* The cookies' phase is jiffies * phase_step + phase_offset. */
  __u64 phase_offset;
  __u32 key_bank;
  __u32 tracing;
  __u32 bucket_mask;
  __u32 request_mask;              /* The sets of Fast Open requests, less one. */
  __u32 workers;                   /* Those that have a ring. */
  __u32 broadcast_bits;            /* Set in each of the interface's IPv4 broadcast addresses. */
  __u32 second;                    /* Jiffies in a second. */
  __u32 window;                    /* Jiffies over which SYNs are counted. */
  struct sg_sipstate sequence_key; /* Random. */
  __u32 wildcards;                 /* Some service listens on every address. */
  __u32 generation;                /* This gate's. */
  __u64 retired;                   /* A bit for each generation that still has flows. */
} __attribute__((aligned(64)));

struct sg_state {
  struct sg_settings settings;
  struct sg_interface interfaces[SG_MAX_INTERFACES];
  struct sg_service services[SG_MAX_SERVICES];
  struct sg_service_load loads[SG_MAX_SERVICES];
  struct sg_bucket endpoints[SG_ENDPOINT_BUCKETS];
  __u32 ports[65536]; /* Indexed in network order. */
  __u16 vlans[4096];  /* The MTU of each served id, and otherwise 0. */
  __u32 devices[SG_DEVICE_WORDS];
  struct sg_keys keys[SG_KEY_BANKS];
  struct sg_routes routes;
  struct sg_generation generations[SG_MAX_GENERATIONS];
  struct sg_trace_state trace __attribute__((aligned(64)));
};

#endif
