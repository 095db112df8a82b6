/* What the programs of backend = "kernel" and the controller share. Compiled as BPF C and C++. */
#ifndef SYNGATE_ABI_KERNEL_H
#define SYNGATE_ABI_KERNEL_H

#include <linux/types.h>

/* MP_JOIN SYNs that one service passes to the kernel in a second. */
#define SG_KERNEL_JOIN_RATE 1000
/* Places for SYNs that were passed to the kernel, in case it answers with a cookie of its own. */
#define SG_KERNEL_PASSED_SYNS 65536

/*
 * Linux checks its cookies only for 120 s after a listener's SYN queue last overflowed. The gate
 * issues them while that mark is younger than the first age, and the controller renews it at the
 * second.
 */
#define SG_MARK_USABLE_S 60
#define SG_MARK_RENEW_S 45

/* What BPF cannot read from a socket or its namespace. The controller keeps it current. */
struct sg_kernel_host {
  __u32 hz;
  __u32 rmem_max;         /* net.core.rmem_max */
  __u32 timestamp_offset; /* Random: keeps the host's uptime out of timestamps. */
  __u8 mptcp_checksum;    /* net.mptcp.checksum_enabled */
  __u8 mptcp_deny_join;   /* The opposite of net.mptcp.allow_join_initial_addr_port. */
  __u8 leaving;           /* The daemon is about to end, so the gate issues no more cookies. */
  __u8 adds_uto;          /* Some listener cannot write the User Timeout Option in its SYN-ACKs. */
  __u8 linux_cookie_only; /* The kernel lacks bpf_sk_assign_tcp_reqsk(), or NAT would undo it. */
  __u8 reserved[3];
};

enum sg_listener_kind { SG_LISTENER_NONE, SG_LISTENER_TCP, SG_LISTENER_MPTCP };

/* Why a listener could not be handed a connection now. */
#define SG_OBSTACLES(X)                                             \
  X(NONE, "")                                                       \
  X(NO_SYNCOOKIES, "net.ipv4.tcp_syncookies is 0")                  \
  X(SIGNATURES, "the listener uses TCP-MD5 or TCP-AO")              \
  X(RANDOM_TIMESTAMPS, "net.ipv4.tcp_timestamps is 1 instead of 2") \
  X(STALE_MARK, "the listener's overflow mark is stale")

#define SG_OBSTACLE_ENUM(name, text) SG_OBSTACLE_##name,
enum sg_obstacle { SG_OBSTACLES(SG_OBSTACLE_ENUM) };

enum sg_listener_flag {
  SG_LISTENER_F_SACK = 1 << 0,
  SG_LISTENER_F_SCALE = 1 << 1,
  SG_LISTENER_F_TIMESTAMPS = 1 << 2,
  SG_LISTENER_F_FASTOPEN = 1 << 3,     /* It takes Fast Open with the namespace's key. */
  SG_LISTENER_F_OWN_KEY = 1 << 4,      /* It has a Fast Open key of its own. */
  SG_LISTENER_F_FULL = 1 << 5,         /* Its accept queue is full. */
  SG_LISTENER_F_LINUX_COOKIE = 1 << 6, /* It takes no SYN cookie but Linux's. */
};

/* A listening socket, as it is at this moment. */
struct sg_listener {
  __u32 mark_age_s; /* Only with SG_LISTENER_F_LINUX_COOKIE. */
  __u32 backlog;
  __u32 half_open;
  __u16 mss;    /* From TCP_MAXSEG, or 0. */
  __u16 window; /* The most that its SYN-ACK may offer. */
  __u32 fastopen_queue;
  __u8 kind;
  __u8 obstacle;
  __u8 flags;
  __u8 scale; /* The window scale that it would choose. */
};

/* An address in IPv6 or mapped form, and a port in host order. */
struct sg_kernel_endpoint {
  __be32 address[4];
  __u32 port;
};

/* The input and the result of one run of the listener probe. */
struct sg_probe {
  struct sg_kernel_host host;
  struct sg_kernel_endpoint endpoint;
  __u32 renew_mark; /* Works only while net.ipv4.tcp_syncookies is 2. */
  __u64 cgroup_id;
  struct sg_listener listener;
  __u32 in_cgroup; /* The listener was made in that cgroup or below it. */
};

/* Endpoints and ports of the services that share a cgroup. */
#define SG_UTO_ENDPOINTS 65536
/* Values from SYNs that are kept until their handshake ends. */
#define SG_UTO_OFFERS 16384

/* What the controller and one copy of the User Timeout program tell each other. */
struct sg_uto_home {
  __u64 namespace_cookie;
  __u32 generation;       /* Of the policies, from 1. */
  __u32 silent_listeners; /* Those for which option writing could not be switched on. */
};

#define SG_UTO_COUNTERS(X)                                                \
  X(uto_sent, "Segments of kernel services that carried option 28")       \
  X(uto_received, "Valid User Timeout Options read by kernel services")   \
  X(uto_applied, "Times that TCP_USER_TIMEOUT was set")                   \
  X(uto_left_alone, "Connections whose application set a timeout itself") \
  X(uto_failed, "Times that the kernel refused memory or TCP_USER_TIMEOUT")

#define SG_UTO_COUNTER_ENUM(name, text) SG_##name,
enum sg_uto_counter { SG_UTO_COUNTERS(SG_UTO_COUNTER_ENUM) SG_UTO_COUNTER_COUNT };

#endif
