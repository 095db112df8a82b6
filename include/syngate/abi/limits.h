/* The bounds of the gate's tables. */
#ifndef SYNGATE_ABI_LIMITS_H
#define SYNGATE_ABI_LIMITS_H

#define SG_MAX_SERVICES 2048   /* Service ids lie below it. A power of two. */
#define SG_MAX_LISTENERS 8192  /* Listening and announced endpoints that name an address. */
#define SG_MAX_ADDRESSES 4096  /* Addresses and broadcast addresses of the interfaces. */
#define SG_MAX_PREFIXES 131072 /* `allow` and `deny` entries of all services. */
#define SG_MAX_PENDING 65536   /* One service's Fast Open limit. */
#define SG_MAX_INTERFACES 16
#define SG_MAX_QUEUES 1024
#define SG_MAX_VLAN 4094
#define SG_MAX_TAGS 2
#define SG_MAX_EXTENSION_HEADERS 8

#endif
