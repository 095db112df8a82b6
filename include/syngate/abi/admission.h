/* What the gate tells the engine about a frame. Compiled as BPF C and as C++. */
#ifndef SYNGATE_ABI_ADMISSION_H
#define SYNGATE_ABI_ADMISSION_H

#include <linux/types.h>

/* An engine service's SYN-ACK carries these, whether the gate or the engine sends it. */
#define SG_WINDOW_SCALE 8
#define SG_SYNACK_WINDOW 65280

enum sg_admission_kind {
  SG_ADMIT_NOTHING,  /* The frame opens nothing, and only SG_ADMIT_F_INTACT counts. */
  SG_ADMIT_SYN,      /* Stateful handshake. Data in the SYN is dropped. */
  SG_ADMIT_FASTOPEN, /* SYN that holds a pending slot. Its data is accepted. */
  SG_ADMIT_COOKIE,   /* Segment with a valid SYN cookie. */
  SG_ADMIT_JOIN,     /* MP_JOIN SYN with a known token. */
  SG_ADMIT_STRAY,    /* Segment of no known flow on a calm service: it may get a reset. */
};

enum sg_admission_flag {
  SG_ADMIT_F_SACK = 1 << 0,       /* COOKIE: SACK was agreed. */
  SG_ADMIT_F_SCALE = 1 << 1,      /* COOKIE: scaling was agreed, and peer_scale holds. */
  SG_ADMIT_F_MPTCP = 1 << 2,      /* mptcp_key holds. On COOKIE, an echoed key was checked. */
  SG_ADMIT_F_NEW_COOKIE = 1 << 3, /* SYN, FASTOPEN: put fastopen_cookie in the SYN-ACK. */
  SG_ADMIT_F_INTACT = 1 << 4,     /* The TCP checksum is verified already, or was never made. */
};

/* IEEE 802 local experimental EtherType. The gate redirects no frame that arrived with it. */
#define SG_ADMISSION_MARK 0x88b5

/*
 * The gate puts this in front of the Ethernet header of a frame that may open a connection.
 * It grows the frame's head, since not every driver has XDP metadata. `mark` lies where a bare
 * frame has its EtherType, which tells the two apart. Known flows' frames but SYNs come bare.
 * Fields are in host order unless typed otherwise.
 */
struct sg_admission {
  __u32 iss;      /* Our initial sequence number. */
  __u32 irs;      /* The client's. On COOKIE it may be inferred from a DSS option. */
  __u16 service;  /* Index in the service table. */
  __u16 peer_mss; /* COOKIE only. */
  __be16 mark;
  __u8 kind;
  __u8 flags;
  __u64 mptcp_key; /* The number that is written big-endian in MP_CAPABLE. */
  __u8 fastopen_cookie[8];
  __u8 peer_scale;
  __u8 reserved[7];
};

#endif
