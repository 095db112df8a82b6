/* Finds the reason for a frame. Only sg_pass_syn() changes it on the way. */
#ifndef SYNGATE_BPF_CLASSIFY_H
#define SYNGATE_BPF_CLASSIFY_H

#include "handshake.h"
#include "sockets.h"
#include "tunnel.h"

SG_INLINE bool sg_is_icmp_error(__u32 v6, __u8 type) {
  return v6 ? type >= 1 && type <= 4 : type == 3 || type == 11 || type == 12;
}

/* An error that quotes a segment of a worker's flow goes to the engine, which validates it. */
SG_GLOBAL int sg_on_icmp(struct sg_frame* frame, struct sg_job* job) {
  if (!job || job->packet.defect) return SG_REASON_NOT_OURS;
  const __u32 v6 = job->packet.flow.v6;
  sg_pull(frame, job->packet.transport + 8);
  const __u8* icmp = sg_at(frame, job->packet.transport);
  if (icmp + 8 > sg_end(frame) || !sg_is_icmp_error(v6, icmp[0])) return SG_REASON_NOT_OURS;
  struct sg_packet quoted = {};
  if (sg_walk_ip(frame, &quoted, job->packet.transport + 8, v6 != 0) != SG_TCP ||
      !sg_read_ports(frame, &quoted)) {
    return SG_REASON_NOT_OURS;
  }
  /* The quote must reach the sequence number, within the packet. */
  job->packet.length = sg_length(frame, job->packet.end);
  if (quoted.defect || quoted.transport + 8 > job->packet.end ||
      job->packet.end > job->packet.length) {
    return SG_REASON_NOT_OURS;
  }
  const struct sg_flow* flow = sg_reverse(&quoted.flow);
  if (!sg_find_flow(sg_flow_hash(&sg.settings.table_key, flow))) return SG_REASON_NOT_OURS;
  const __u32 service = sg_find_service(flow, sg_port_word(flow)) & SG_ENDPOINT_SERVICE;
  if (service) job->service = service - 1;
  job->packet.flow = *flow;
  return SG_REASON_ICMP;
}

/* What cannot be read might be a service's SYN, so it must not reach a served address. */
SG_GLOBAL int sg_on_hidden(const struct sg_job* job, int reason) {
  if (!job) return SG_REASON_NOT_OURS;
  const struct sg_flow* flow = &job->packet.flow;
  if (!(sg_find_endpoint(flow, 0) & SG_ADDRESS_SERVED) &&
      !(sg.settings.wildcards && sg_search_by_local(sg.routes.local, flow))) {
    return SG_REASON_NOT_OURS;
  }
  return job->packet.defect ? job->packet.defect : reason;
}

SG_INLINE enum sg_reason sg_on_other(struct sg_frame* frame, struct sg_job* job, int content) {
  if (content == (job->packet.flow.v6 ? SG_ICMPV6 : SG_ICMP)) return sg_on_icmp(frame, job);
  if (content == SG_HIDDEN) return sg_on_hidden(job, SG_REASON_HEADER_CHAIN);
  return content == SG_BURIED ? SG_REASON_HEADER_CHAIN : SG_REASON_NOT_OURS;
}

/*
 * The kernel checks and reassembles its own connections' segments, but a SYN must not hide. A
 * SYN-ACK may answer an outgoing connection that has drawn a service's port.
 */
SG_INLINE bool sg_is_kernel_segment(const struct sg_packet* packet) {
  if ((packet->flags & (SG_SYN | SG_ACK)) == SG_SYN) return false;
  return !packet->defect ||
         (packet->defect == SG_REASON_FRAGMENT && packet->transport + SG_TCP_SIZE <= packet->end);
}

/* Some drivers leave the first buffer of a frame empty, or cut it within the headers. */
SG_GLOBAL int sg_unless_split(struct sg_frame* frame, int reason) {
#ifndef SG_TC
  const __u64 first = sg_end(frame) - sg_begin(frame);
  if (first < SG_LONGEST_LINK + SG_IPV6_SIZE + SG_TCP_SIZE && first < bpf_xdp_get_buff_len(frame)) {
    sg.interfaces[sg_device_word(frame) & SG_DEVICE_INTERFACE].split_headers = 1;
    return SG_REASON_SPLIT_HEADERS;
  }
#endif
  (void)frame;
  return reason;
}

SG_GLOBAL int sg_settle(struct sg_job* job) {
  if (job) sg_settle_request(job, 0);
  return 0;
}

/* Whether the flow is one of the host's own connections, which has drawn an engine service's port.
 */
SG_GLOBAL bool sg_is_outgoing(struct sg_frame* frame, const struct sg_flow* flow) {
  if (!flow) return false;
  struct sg_ends ends = {};
  sg_ends_of(flow, &ends);
  struct bpf_sock* sk = sg_socket_find(frame, &ends);
  if (!sk) return false;
  const bool connected = sk->state != BPF_TCP_LISTEN;
  bpf_sk_release(sk);
  return connected;
}

/* A segment to a port that has a service or flows. */
SG_INLINE enum sg_reason sg_on_segment(struct sg_frame* frame, struct sg_job* job,
                                       __u32 port_word) {
  struct sg_packet* packet = &job->packet;
  const __u32 endpoint = sg_find_service(&packet->flow, port_word);
  __u32 flow = 0;
  if (port_word >= SG_PORT_HOLDER) {
    job->hash = sg_flow_hash(&sg.settings.table_key, &packet->flow);
    flow = sg_find_flow(job->hash);
  }
  if (!endpoint && !flow) return SG_REASON_NOT_OURS;
  if (endpoint) job->service = (endpoint & SG_ENDPOINT_SERVICE) - 1;
  struct sg_service* service = sg_service_of(job);
  const __u32 flags = endpoint ? service->config.flags : 0;
  const bool joins_only = endpoint & SG_ENDPOINT_JOINS_ONLY;

  const bool whole = sg_read_tcp(frame, packet);
  if (!flow && (flags & SG_SERVICE_KERNEL) && whole && sg_is_kernel_segment(packet)) {
    return SG_REASON_KERNEL_SEGMENT;
  }
  if (sg_unlikely(!whole || packet->defect || !sg_lengths_fit(frame, packet))) {
    if (joins_only && !flow) return SG_REASON_NOT_OURS;
    if (packet->defect) return packet->defect;
    return whole ? SG_REASON_MALFORMED : sg_unless_split(frame, SG_REASON_MALFORMED);
  }

  job->now = bpf_jiffies64();
  const bool live = flow & SG_FLOW_LIVE;
  if (sg_likely((packet->flags & (SG_SYN | SG_ACK | SG_RST | SG_FIN)) == SG_SYN)) {
    if (sg_unlikely(live || !endpoint)) {
      return endpoint && !joins_only ? sg_on_syn_of_live_flow(frame, job) : SG_REASON_SEGMENT;
    }
    return sg_on_syn(frame, job, service, joins_only);
  }
  if (port_word < SG_PORT_HOLDER) job->hash = sg_flow_hash(&sg.settings.table_key, &packet->flow);
  if ((flags & SG_SERVICE_FASTOPEN) && !(packet->flags & SG_SYN) && sg_may_have_request(job)) {
    sg_settle(job);
  }
  if (live) return SG_REASON_SEGMENT;
  if (sg_unlikely(!endpoint || joins_only || (flags & SG_SERVICE_KERNEL))) {
    return flow ? SG_REASON_SEGMENT : joins_only ? SG_REASON_NOT_OURS : SG_REASON_BAD_FLAGS;
  }
  if (sg_unlikely(port_word & SG_PORT_EPHEMERAL) && sg_is_outgoing(frame, &packet->flow)) {
    return SG_REASON_NOT_OURS;
  }
  return sg_on_unknown_segment(frame, job, service, flow != 0);
}

SG_INLINE bool sg_is_others(__u8 protocol, const __u8* transport) {
  return protocol == SG_TCP ? !sg.ports[sg_u16(transport + 2)] : protocol == SG_UDP;
}

/* Knows most of the host's other traffic by a few loads. sg_classify() would say the same. */
SG_INLINE bool sg_is_plainly_not_ours(const struct sg_frame* frame) {
  const __u8* ip = sg_begin(frame) + SG_ETHERNET_SIZE;
  if (sg_is_plain_ipv4(ip, sg_end(frame))) return sg_is_others(ip[9], ip + SG_IPV4_SIZE);
  return sg_is_plain_ipv6(ip, sg_end(frame)) && sg_is_others(ip[6], ip + SG_IPV6_SIZE);
}

SG_INLINE enum sg_reason sg_classify(struct sg_frame* frame, struct sg_job* job) {
  const int content = sg_locate_inner(frame, &job->packet);
  if (sg_unlikely(content == SG_FOREIGN)) return sg_unless_split(frame, SG_REASON_NOT_OURS);
  job->device = sg_device_word(frame);
  if (sg_unlikely(!sg_is_for_host(frame, job->device))) return SG_REASON_NOT_OURS;
  if (sg_unlikely(content != SG_TCP)) return sg_on_other(frame, job, content);
  if (sg_unlikely(!sg_read_ports(frame, &job->packet))) {
    return sg_unless_split(frame, sg_on_hidden(job, SG_REASON_MALFORMED));
  }
  const __u32 port_word = sg_port_word(&job->packet.flow);
  return port_word ? sg_on_segment(frame, job, port_word) : SG_REASON_NOT_OURS;
}

#endif
