/* The interfaces that the gate serves, and the devices on which its programs run. */
#ifndef SYNGATE_ABI_DEVICE_H
#define SYNGATE_ABI_DEVICE_H

#include "syngate/abi/admission.h"

/* An interface that the operator has named. */
struct sg_interface {
  __u64 mac; /* Its six bytes in memory order. While it is 0, any address is the host's. */
  __u32 mtu;
  __u32 frame_limit;   /* The longest frame, with its admission, that its AF_XDP sockets take. */
  __u32 zero_copy;     /* In that mode, ice sends a reply from where the frame's head first lay. */
  __u32 split_headers; /* The gate sets it when a frame's headers are beyond the first buffer. */
  __u32 lacks_exit;    /* No program at TC would take a reply that XDP passed up. */
  __u32 reserved;
};

/* A device's word is found by the lower bits of its index. It is an interface, or lies below one.
 */
#define SG_DEVICE_WORDS 65536
#define SG_DEVICE_INTERFACE 0x0fU  /* The interface's number. */
#define SG_DEVICE_BELOW 0x10U      /* The interface's AF_XDP sockets cannot take its frames. */
#define SG_DEVICE_GENERIC 0x20U    /* The gate runs in generic XDP. */
#define SG_DEVICE_UNFINISHED 0x40U /* XDP may see a checksum that was never finished. */
#define SG_DEVICE_VLAN_SHIFT 16    /* Below a VLAN device, the id of the tag that leads to it. */

/* In the table of VLANs: served, at the interface's MTU. */
#define SG_ANY_MTU 0xffff

/* The longest IP packet, under an Ethernet header with two tags. */
#define SG_LONGEST_FRAME (22 + 40 + 65535)

/* In a worker's receive ring, the frame follows this, with its tags as on the interface. */
struct sg_ring_header {
  __u32 length; /* Of the frame. */
  __u32 interface;
  struct sg_admission admission;
};

#endif
