/* What the controller has found in the host's firewall, for the gate and the hand-off. */
#ifndef SYNGATE_ABI_FIREWALL_H
#define SYNGATE_ABI_FIREWALL_H

#include <linux/types.h>

/* Endpoints whose flags differ from those of their port's other addresses. */
#define SG_FIREWALL_ENDPOINTS 65536

enum sg_firewall_flag {
  SG_FIREWALL_OBSTACLE = 1 << 0,   /* Linux must answer the SYNs. */
  SG_FIREWALL_NO_FIN = 1 << 1,     /* A segment with FIN must not open a connection. */
  SG_FIREWALL_BY_ADDRESS = 1 << 2, /* The table of endpoints may have further flags. */
};

struct sg_firewall_ports {
  __u8 flags[2][65536]; /* For IPv4 and IPv6, by the port in host order. */
};

#endif
