/* The device on which a frame arrives, and whether the frame is for this host. */
#ifndef SYNGATE_BPF_DEVICE_H
#define SYNGATE_BPF_DEVICE_H

#include "lookup.h"
#include "parse.h"

#define SG_MAC_MASK 0xffffffffffffULL

SG_INLINE __u32 sg_device_word(const struct sg_frame* frame) {
  return sg_read_once(sg.devices[sg_device_index(frame) % SG_DEVICE_WORDS]);
}

SG_INLINE const struct sg_interface* sg_interface_of(__u32 device) {
  return &sg.interfaces[device & SG_DEVICE_INTERFACE];
}

/* A frame to a group counts as the host's, so that sg_bad_address() refuses it. */
SG_INLINE bool sg_is_for_host(const struct sg_frame* frame, __u32 device) {
  const __u8* ethernet = sg_begin(frame);
  if (ethernet + SG_ETHERNET_SIZE + 2 > sg_end(frame)) return false;
  const __u32 vlan = device >> SG_DEVICE_VLAN_SHIFT;
  if (sg_unlikely(vlan) &&
      (!sg_is_tag(sg_u16(ethernet + 12)) || (bpf_ntohs(sg_u16(ethernet + 14)) & 0xfff) != vlan)) {
    return false;
  }
  const __u64 destination = sg_u64(ethernet) & SG_MAC_MASK;
  const __u64 own = sg_interface_of(device)->mac;
  return sg_likely(destination == own) || !own || (destination & 1) ||
         sg_search_endpoints(sg_mac_hash(&sg.settings.table_key, destination));
}

/* The MTU of the interface, or of the VLAN by which the frame came, less a tunnel's headers. */
SG_INLINE __u32 sg_mtu(const struct sg_job* job) {
  const __u32 mtu = sg_interface_of(job->device)->mtu;
  const __u32 vlan_mtu = job->packet.vlan_mtu;
  return (sg_unlikely(vlan_mtu) && vlan_mtu < mtu ? vlan_mtu : mtu) - job->packet.tunnel;
}

#endif
