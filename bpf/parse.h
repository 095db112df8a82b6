/* Finds a frame's IP and TCP headers. */
#ifndef SYNGATE_BPF_PARSE_H
#define SYNGATE_BPF_PARSE_H

#include "context.h"

enum { SG_ETHERNET_SIZE = 14, SG_IPV4_SIZE = 20, SG_IPV6_SIZE = 40, SG_TCP_SIZE = 20 };
enum { SG_LONGEST_LINK = SG_ETHERNET_SIZE + 4 * SG_MAX_TAGS };
enum { SG_TCP_WINDOW = 14, SG_TCP_CHECKSUM = 16 };
enum { SG_ETHER_IPV4 = 0x0800, SG_ETHER_IPV6 = 0x86dd, SG_ETHER_Q = 0x8100, SG_ETHER_AD = 0x88a8 };
enum { SG_MORE_FRAGMENTS = 0x2000, SG_FRAGMENT_OFFSET = 0x1fff };

/* IP protocol numbers, and what stands in for one where there is none to give. */
enum sg_content {
  SG_HOP_BY_HOP = 0,
  SG_ICMP = 1,
  SG_IPV4_IN_IP = 4,
  SG_TCP = 6,
  SG_UDP = 17,
  SG_IPV6_IN_IP = 41,
  SG_ROUTING = 43,
  SG_FRAGMENT = 44,
  SG_GRE = 47,
  SG_ICMPV6 = 58,
  SG_DESTINATION_OPTIONS = 60,
  SG_FOREIGN = 256, /* Not IP, on a VLAN that is not served, or a later fragment. */
  SG_HIDDEN,        /* The addresses are known, but not what the packet carries. */
  SG_BURIED,        /* Under more served tags than the gate reads. */
};

/* The kernel strips any number of priority tags, so the gate looks below more than it serves. */
#define SG_TAGS_READ 8

SG_INLINE bool sg_is_extension(__u32 type) {
  return type == SG_HOP_BY_HOP || type == SG_ROUTING || type == SG_FRAGMENT ||
         type == SG_DESTINATION_OPTIONS;
}

SG_INLINE bool sg_is_tag(__be16 type) {
  return type == bpf_htons(SG_ETHER_Q) || type == bpf_htons(SG_ETHER_AD);
}

SG_INLINE void sg_take_ipv4(struct sg_packet* packet, const __u8* ip, __u32 offset, __u32 size) {
  packet->flow.addresses[0] = sg_u64(ip + 12);
  packet->network = offset;
  packet->transport = offset + size;
  packet->end = offset + bpf_ntohs(sg_u16(ip + 2));
}

SG_INLINE void sg_take_ipv6(struct sg_packet* packet, const __u8* ip, __u32 offset) {
  for (int i = 0; i < 4; i++) packet->flow.addresses[i] = sg_u64(ip + 8 + 8 * i);
  packet->flow.v6 = 1;
  packet->network = offset;
  packet->transport = offset + SG_IPV6_SIZE;
  packet->end = offset + SG_IPV6_SIZE + bpf_ntohs(sg_u16(ip + 4));
}

SG_INLINE int sg_walk_ipv4(struct sg_frame* frame, struct sg_packet* packet, __u32 offset) {
  const __u8* ip = sg_at(frame, offset);
  if (ip + SG_IPV4_SIZE > sg_end(frame) || ip[0] < 0x45 || ip[0] > 0x4f) return SG_FOREIGN;
  const __u32 fragment = bpf_ntohs(sg_u16(ip + 6));
  if (fragment & SG_FRAGMENT_OFFSET) return SG_FOREIGN;
  if (fragment & SG_MORE_FRAGMENTS) packet->defect = SG_REASON_FRAGMENT;
  sg_take_ipv4(packet, ip, offset, (ip[0] & 15) * 4);
  return ip[9];
}

/* Steps over the extension header at `transport`, and returns the type of the next header. */
SG_GLOBAL int sg_skip_extension(struct sg_frame* frame, struct sg_packet* packet, __u32 type) {
  if (!packet) return SG_FOREIGN;
  sg_pull(frame, packet->transport + 8);
  const __u8* header = sg_at(frame, packet->transport);
  if (header + 8 > sg_end(frame)) return SG_HIDDEN;
  /* A first fragment must not choose its content by the frame's padding. */
  if (packet->defect && packet->transport + 8 > packet->end) return SG_HIDDEN;
  if (type == SG_FRAGMENT) {
    const __u32 fragment = bpf_ntohs(sg_u16(header + 2));
    if (fragment >> 3) return SG_FOREIGN;
    if ((fragment & 1) && !packet->defect) packet->defect = SG_REASON_FRAGMENT;
    packet->transport += 8;
  } else {
    if (type == SG_ROUTING && header[3]) packet->defect = SG_REASON_HEADER_CHAIN;
    packet->transport += 8 + 8 * header[1];
  }
  return header[0];
}

SG_INLINE int sg_walk_ipv6(struct sg_frame* frame, struct sg_packet* packet, __u32 offset) {
  const __u8* ip = sg_at(frame, offset);
  if (ip + SG_IPV6_SIZE > sg_end(frame) || ip[0] >> 4 != 6) return SG_FOREIGN;
  sg_take_ipv6(packet, ip, offset);
  int type = ip[6];
  for (int i = 0; i < SG_MAX_EXTENSION_HEADERS && sg_is_extension(type); i++) {
    type = sg_skip_extension(frame, packet, type);
  }
  return sg_is_extension(type) ? SG_HIDDEN : type;
}

/* Reads the IP packet at `offset`, and returns its sg_content. */
SG_GLOBAL int sg_walk_ip(struct sg_frame* frame, struct sg_packet* packet, __u32 offset, bool v6) {
  if (!packet) return SG_FOREIGN;
  sg_pull(frame, offset + (v6 ? SG_IPV6_SIZE : SG_IPV4_SIZE));
  return v6 ? sg_walk_ipv6(frame, packet, offset) : sg_walk_ipv4(frame, packet, offset);
}

/* False for a VLAN that is not served. */
SG_INLINE bool sg_take_tag(struct sg_packet* packet, __u64 tag) {
  barrier_var(tag); /* A mask before the byte swap gives older verifiers no bound. */
  packet->vlan = tag & 0xfff;
  packet->vlan_mtu = sg.vlans[tag & 0xfff];
  return packet->vlan_mtu;
}

/* The EtherType before `offset`, or -1 if it is missing or starts a tag that is not served. */
SG_GLOBAL int sg_take_type(struct sg_frame* frame, struct sg_packet* packet, __u32 offset) {
  const __u8* header = sg_at(frame, offset - 2);
  if (!packet || header + 4 > sg_end(frame)) return -1;
  const __be16 type = sg_u16(header);
  return !sg_is_tag(type) || sg_take_tag(packet, bpf_ntohs(sg_u16(header + 2))) ? type : -1;
}

/* The general way to a frame's content. */
SG_GLOBAL int sg_walk(struct sg_frame* frame, struct sg_packet* packet) {
  if (!packet) return SG_FOREIGN;
  const int lifted = sg_lifted_tag(frame);
  if (lifted >= 0 && !sg_take_tag(packet, lifted)) return SG_FOREIGN;
  sg_pull(frame, SG_ETHERNET_SIZE + 4 * SG_TAGS_READ + 2);

  __u32 offset = SG_ETHERNET_SIZE;
  int type = 0;
  for (int tags = lifted >= 0;; tags++, offset += 4) {
    type = sg_take_type(frame, packet, offset);
    if (type < 0) return SG_FOREIGN;
    if (!sg_is_tag(type)) break;
    if (tags == SG_TAGS_READ) return SG_BURIED;
    if (tags == SG_MAX_TAGS) packet->defect = SG_REASON_HEADER_CHAIN;
  }

  const bool v6 = type == bpf_htons(SG_ETHER_IPV6);
  if (!v6 && type != bpf_htons(SG_ETHER_IPV4)) return SG_FOREIGN;
  const int content = sg_walk_ip(frame, packet, offset, v6);
  /* Nor may the padding choose a first fragment's ports. */
  if (content == SG_TCP && packet->defect && packet->transport + 4 > packet->end) return SG_HIDDEN;
  return content;
}

/* These two know the usual frames: no tag, no IP option or extension header, no fragment. */
SG_INLINE bool sg_is_plain_ipv4(const __u8* ip, const __u8* end) {
  return ip + SG_IPV4_SIZE + 4 <= end &&
         (sg_u32(ip - 2) & 0xffffff) == sg_word(0x08, 0x00, 0x45, 0) &&
         !(sg_u16(ip + 6) & bpf_htons(SG_MORE_FRAGMENTS | SG_FRAGMENT_OFFSET));
}

SG_INLINE bool sg_is_plain_ipv6(const __u8* ip, const __u8* end) {
  return ip + SG_IPV6_SIZE + 4 <= end &&
         (sg_u32(ip - 2) & 0xf0ffff) == sg_word(0x86, 0xdd, 0x60, 0) &&
         (ip[6] == SG_TCP || ip[6] == SG_UDP);
}

/* Fills in the addresses and offsets, and returns the frame's sg_content. */
SG_INLINE int sg_locate(struct sg_frame* frame, struct sg_packet* packet) {
  const __u8* ip = sg_begin(frame) + SG_ETHERNET_SIZE;
  if (sg_likely(sg_lifted_tag(frame) < 0)) {
    if (sg_is_plain_ipv4(ip, sg_end(frame))) {
      sg_take_ipv4(packet, ip, SG_ETHERNET_SIZE, SG_IPV4_SIZE);
      return ip[9];
    }
    if (sg_is_plain_ipv6(ip, sg_end(frame))) {
      sg_take_ipv6(packet, ip, SG_ETHERNET_SIZE);
      return ip[6];
    }
  }
  return sg_walk(frame, packet);
}

SG_INLINE bool sg_read_ports(struct sg_frame* frame, struct sg_packet* packet) {
  sg_pull(frame, packet->transport + SG_TCP_SIZE);
  const __u8* tcp = sg_at(frame, packet->transport);
  if (sg_unlikely(tcp + 4 > sg_end(frame))) return false;
  packet->flow.ports = sg_u32(tcp);
  return true;
}

SG_INLINE struct sg_flow* sg_reverse(struct sg_flow* flow) {
  __u64* words = flow->addresses;
  for (int i = 0; flow->v6 && i < 2; i++) {
    const __u64 source = words[i];
    words[i] = words[i + 2];
    words[i + 2] = source;
  }
  if (!flow->v6) words[0] = sg_rotate(words[0], 32);
  flow->ports = sg_swap_halves(flow->ports);
  return flow;
}

/* Reads the fixed part of the TCP header. Its lengths are not yet checked. */
SG_INLINE bool sg_read_tcp(struct sg_frame* frame, struct sg_packet* packet) {
  const __u8* tcp = sg_at(frame, packet->transport);
  if (sg_unlikely(tcp + SG_TCP_SIZE > sg_end(frame))) return false;
  packet->seq = bpf_ntohl(sg_u32(tcp + 4));
  packet->ack = bpf_ntohl(sg_u32(tcp + 8));
  packet->payload = packet->transport + (tcp[12] >> 4) * 4;
  packet->flags = tcp[13];
  return true;
}

SG_INLINE bool sg_lengths_fit(struct sg_frame* frame, struct sg_packet* packet) {
  packet->length = sg_length(frame, packet->end);
  return packet->transport + SG_TCP_SIZE <= packet->payload && packet->payload <= packet->end &&
         packet->end <= packet->length;
}

#endif
