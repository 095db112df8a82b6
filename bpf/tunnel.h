/* Looks into the IPIP, IP6IP6 and GRE packets that the listed balancers send to this host. */
#ifndef SYNGATE_BPF_TUNNEL_H
#define SYNGATE_BPF_TUNNEL_H

#include "lookup.h"
#include "parse.h"

/* The first two bytes of a GRE header (RFC 2784, RFC 2890). Each flag adds a field of 4 bytes. */
enum { SG_GRE_CHECKSUM = 0x8000, SG_GRE_KEY = 0x2000, SG_GRE_SEQUENCE = 0x1000 };

SG_INLINE bool sg_is_tunnel(int content) {
  return content == SG_IPV4_IN_IP || content == SG_IPV6_IN_IP || content == SG_GRE;
}

/* Steps over the tunnel's headers, and returns SG_IPV4_IN_IP, SG_IPV6_IN_IP or SG_FOREIGN. */
SG_GLOBAL int sg_leave_tunnel(struct sg_frame* frame, struct sg_packet* packet, int content) {
  if (!packet || !sg_search_by_remote(sg.routes.tunnel_senders, &packet->flow) ||
      !sg_is_local(&packet->flow)) {
    return SG_FOREIGN;
  }
  if (content != SG_GRE) return content;
  sg_pull(frame, packet->transport + 4);
  const __u8* gre = sg_at(frame, packet->transport);
  if (gre + 4 > sg_end(frame)) return SG_FOREIGN;
  const __u32 flags = bpf_ntohs(sg_u16(gre));
  /* Linux refuses source routes and other versions, and ignores the remaining bits. */
  if (flags & 0x4007) return SG_FOREIGN;
  const __u32 type = bpf_ntohs(sg_u16(gre + 2));
  packet->transport +=
      4 + 4 * (flags / SG_GRE_CHECKSUM % 2 + flags / SG_GRE_KEY % 2 + flags / SG_GRE_SEQUENCE % 2);
  return type == SG_ETHER_IPV4 ? SG_IPV4_IN_IP : type == SG_ETHER_IPV6 ? SG_IPV6_IN_IP : SG_FOREIGN;
}

/* As sg_locate(), but for the packet inside a tunnel where there is one. */
SG_INLINE int sg_locate_inner(struct sg_frame* frame, struct sg_packet* packet) {
  int content = sg_locate(frame, packet);
  if (sg_likely(content == SG_TCP) || !sg_is_tunnel(content)) return content;
  content = sg_leave_tunnel(frame, packet, content);
  if (content == SG_FOREIGN) return content;
  const __u32 outer_end = packet->end;
  packet->tunnel = packet->transport - packet->network;
  packet->flow = (struct sg_flow){};
  content = sg_walk_ip(frame, packet, packet->transport, content == SG_IPV6_IN_IP);
  if (packet->end > outer_end) {
    packet->end = outer_end;
    if (!packet->defect) packet->defect = SG_REASON_MALFORMED;
  }
  return content == SG_TCP && packet->transport + 4 > packet->end ? SG_HIDDEN : content;
}

#endif
