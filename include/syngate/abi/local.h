/* What bpf/local.bpf.c and the controller share. */
#ifndef SYNGATE_ABI_LOCAL_H
#define SYNGATE_ABI_LOCAL_H

#include <linux/types.h>

/* The ports of the daemon's sockets on 127.0.0.1 and ::1, in network order. 0 for none. */
struct sg_local_doors {
  __be16 ports[2];
};

#endif
