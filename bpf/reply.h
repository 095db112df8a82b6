/* Turns a SYN into its SYN-ACK or reset, in place. Tags stay; a tunnel, IP options and data go. */
#ifndef SYNGATE_BPF_REPLY_H
#define SYNGATE_BPF_REPLY_H

#include "device.h"
#include "options.h"

enum { SG_DONT_FRAGMENT = 0x40, SG_RESET_PROTOCOL_ERROR = 1 };

/* Writes 32-bit words, and sums them for the checksum. */
struct sg_writer {
  __u8* at;
  const __u8* end;
  __u64 sum;
};

SG_INLINE void sg_put(struct sg_writer* out, __u32 word) {
  if (sg_likely(out->at + 4 <= out->end)) sg_u32(out->at) = word;
  out->at += 4;
  out->sum += word;
}

SG_INLINE void sg_put_with_pair(struct sg_writer* out, __u32 word, __u64 pair) {
  if (sg_likely(out->at + 12 <= out->end)) {
    sg_u32(out->at) = word;
    sg_u64(out->at + 4) = pair;
  }
  out->at += 12;
  out->sum += word + sg_halves(pair);
}

/* Each option is padded to whole words. All of them but timestamps come to 40 bytes. */
SG_INLINE __u32 sg_options_size(__u32 options) {
  __u32 size = 4; /* MSS, or MP_TCPRST. */
  if (options & SG_OPTION_TIMESTAMPS) {
    size += 12;
  } else if (options & SG_OPTION_SACK) {
    size += 4;
  }
  if (options & SG_OPTION_SCALE) size += 4;
  if (options & SG_OPTION_FASTOPEN) size += 12;
  if (options & SG_OPTION_CAPABLE) size += 12;
  if (options & SG_OPTION_UTO) size += 4;
  return size;
}

SG_INLINE void sg_write_options(struct sg_writer* out, const struct sg_job* job) {
  const struct sg_reply* reply = &job->reply;
  const __u32 options = reply->options;
  if (sg_unlikely(options & SG_OPTION_TCPRST)) {
    const __u32 reason = sg_word(SG_KIND_MPTCP, 4, SG_MP_TCPRST << 4, SG_RESET_PROTOCOL_ERROR);
    sg_put(out, options & SG_OPTION_REFUSAL ? 0 : reason);
    return;
  }
  sg_put(out, SG_MSS_HEAD | (__u32)bpf_htons(reply->mss) << 16);
  if (options & SG_OPTION_TIMESTAMPS) {
    sg_put_with_pair(out, options & SG_OPTION_SACK ? SG_SACK_AND_TIMESTAMPS : SG_PADDED_TIMESTAMPS,
                     reply->tsval | (__u64)job->options.tsval << 32);
  } else if (options & SG_OPTION_SACK) {
    sg_put(out, SG_PADDED_SACK);
  }
  if (options & SG_OPTION_SCALE) sg_put(out, SG_SCALE_HEAD | (__u32)reply->scale << 24);
  if (options & SG_OPTION_FASTOPEN) {
    const __u32 head =
        options & SG_OPTION_EXPERIMENTAL
            ? sg_word(SG_KIND_EXPERIMENT, 12, 0, 0) | (__u32)bpf_htons(SG_FASTOPEN_EXPERIMENT) << 16
            : sg_word(SG_KIND_NOP, SG_KIND_NOP, SG_KIND_FASTOPEN, 10);
    sg_put_with_pair(out, head, reply->fastopen_cookie);
  }
  if (options & SG_OPTION_CAPABLE) {
    sg_put_with_pair(out, sg_word(SG_KIND_MPTCP, 12, SG_MP_VERSION, reply->capable_flags),
                     bpf_cpu_to_be64(reply->mptcp_key));
  }
  if (options & SG_OPTION_UTO) {
    sg_put(out, sg_word(SG_KIND_UTO, 4, 0, 0) | (__u32)reply->uto << 16);
  }
}

/* The two functions for IP return the sum of the addresses. */
SG_INLINE __u64 sg_write_ipv4(__u8* ip, const struct sg_flow* flow, __u32 tcp_size,
                              const struct sg_service_config* config) {
  const __u64 addresses = sg_halves(flow->addresses[0]);
  const __u32 first = sg_word(0x45, config->traffic_class, 0, SG_IPV4_SIZE + tcp_size);
  const __u32 second = sg_word(0, 0, SG_DONT_FRAGMENT, 0);
  const __u32 third = sg_word(config->hop_limit, SG_TCP, 0, 0);
  sg_u32(ip) = first;
  sg_u32(ip + 4) = second;
  sg_u16(ip + 8) = third;
  sg_u16(ip + 10) = sg_checksum(addresses + first + second + third);
  sg_u32(ip + 12) = flow->addresses[0] >> 32;
  sg_u32(ip + 16) = flow->addresses[0];
  return addresses;
}

SG_INLINE __u64 sg_write_ipv6(__u8* ip, const struct sg_flow* flow, __u32 tcp_size,
                              const struct sg_service_config* config) {
  __u64 addresses = 0;
  sg_u32(ip) = bpf_htonl(6U << 28 | config->traffic_class << 20);
  sg_u32(ip + 4) = sg_word(0, tcp_size, SG_TCP, config->hop_limit);
  for (int i = 0; i < 4; i++) {
    const __u64 word = flow->addresses[i ^ 2];
    sg_u64(ip + 8 + 8 * i) = word;
    addresses += sg_halves(word);
  }
  return addresses;
}

/* Returns the sum of what it wrote. The checksum field is left zero. */
SG_INLINE __u64 sg_write_tcp(__u8* tcp, const __u8* end, const struct sg_job* job, __u32 size) {
  const struct sg_reply* reply = &job->reply;
  const bool reset = reply->options & SG_OPTION_TCPRST;
  const __u32 unread = sg_unlikely(reset) ? job->packet.end - job->packet.payload : 0;
  const __u32 words[] = {
      sg_swap_halves(job->packet.flow.ports),
      bpf_htonl(reply->iss),
      bpf_htonl(reply->irs + 1 + unread),
      sg_word(size << 2, SG_ACK | (reset ? SG_RST : SG_SYN), 0, 0) | (__u32)bpf_htons(reply->window)
                                                                         << 16,
      0,
  };
  struct sg_writer out = {tcp + SG_TCP_SIZE, end, 0};
  for (int i = 0; i < SG_TCP_SIZE / 4; i++) {
    sg_u32(tcp + 4 * i) = words[i];
    out.sum += words[i];
  }
  sg_write_options(&out, job);
  return out.sum;
}

/* Copies two tags' worth behind the addresses. What is not a tag, the IP header overwrites. */
SG_INLINE void sg_write_link(__u8* to, const __u8* from) {
  const __u64 destination = sg_u64(from);
  const __u64 source = sg_u64(from + 6);
  const __u64 tags = sg_u64(from + 12);
  const __u16 type = sg_u16(from + 20);
  sg_u64(to) = source;
  sg_u64(to + 6) = destination;
  sg_u64(to + 12) = tags;
  sg_u16(to + 20) = type;
}

/* What lies between the link header and TCP, beyond a bare IP header. */
SG_INLINE __u32 sg_extra_headers(const struct sg_packet* packet) {
  return packet->tunnel + packet->transport - packet->network -
         (packet->flow.v6 ? SG_IPV6_SIZE : SG_IPV4_SIZE);
}

#ifdef SG_TC

/* Takes the extra headers out in a way that keeps the buffer's protocol and offsets true. */
SG_GLOBAL __u32 sg_cut_headers(struct sg_frame* frame, const struct sg_packet* packet) {
  if (!packet) return 0;
  const __u32 length = frame->len;
  const __be16 protocol = bpf_htons(packet->flow.v6 ? SG_ETHER_IPV6 : SG_ETHER_IPV4);
  if (frame->protocol != protocol) bpf_skb_change_proto(frame, protocol, 0);
  const int left = (int)(sg_extra_headers(packet) + frame->len - length);
  if (left) bpf_skb_adjust_room(frame, -left, BPF_ADJ_ROOM_MAC, 0);
  return length - frame->len;
}

#define sg_owes_checksum(job) false

#else

/* Takes the extra headers out at the frame's front, and returns the bytes taken. */
SG_GLOBAL __u32 sg_cut_headers(struct sg_frame* frame, const struct sg_packet* packet) {
  if (!packet) return 0;
  const __u32 extra = sg_extra_headers(packet);
  __u8 link[SG_LONGEST_LINK] = {};
  if (!extra || sg_copy(frame, 0, link, sizeof link) || bpf_xdp_adjust_head(frame, (int)extra)) {
    return 0;
  }
  bpf_xdp_store_bytes(frame, 0, link, sizeof link);
  return extra;
}

/*
 * In generic mode, or on its way up to TC, the buffer goes on owing its checksum to the device,
 * which will sum from where the SYN's TCP header lay. So that header must not move, and gets the
 * pseudo-header's sum alone.
 */
SG_INLINE bool sg_owes_checksum(const struct sg_job* job) {
  return (job->device & SG_DEVICE_GENERIC) ||
         (job->reply.hop && (job->device & SG_DEVICE_UNFINISHED));
}

#endif

/* False if the frame's buffer cannot hold the reply. */
SG_GLOBAL bool sg_write_reply(struct sg_frame* frame, const struct sg_job* job) {
  if (!job) return false;
  const struct sg_packet* packet = &job->packet;
  const __u32 tcp_size = SG_TCP_SIZE + sg_options_size(job->reply.options);
  const __u32 network = packet->network - packet->tunnel;
  const __u32 transport = network + (packet->flow.v6 ? SG_IPV6_SIZE : SG_IPV4_SIZE);
  const bool unfinished = sg_unlikely(job->reply.unfinished) && sg_owes_checksum(job);
  const bool cut = sg_unlikely(SG_AT_TC ? packet->tunnel | job->reply.unfinished : unfinished);
  const __u32 length = packet->length - (cut ? sg_cut_headers(frame, packet) : 0);
  const long moved = sg_resize(frame, length, transport + tcp_size,
                               unfinished || sg_interface_of(job->device)->zero_copy);
  if (moved < 0) return false;
  sg_pull(frame, transport + tcp_size);

  __u8* ethernet = sg_begin(frame);
  const __u8* end = sg_end(frame);
  const __u8* received = sg_at(frame, moved);
  __u8* type = sg_at(frame, network - 2);
  __u8* ip = type + 2;
  __u8* tcp = ip + SG_IPV4_SIZE;
  if (ethernet + SG_LONGEST_LINK > end || received + SG_LONGEST_LINK > end ||
      tcp + SG_TCP_SIZE > end) {
    return false;
  }
  sg_write_link(ethernet, received);
  const struct sg_service_config* config = &sg_service_of(job)->config;
  __u64 pseudo = sg_word(0, SG_TCP, 0, tcp_size);
  if (packet->flow.v6) {
    tcp = ip + SG_IPV6_SIZE;
    if (tcp + SG_TCP_SIZE > end) return false;
    sg_u16(type) = bpf_htons(SG_ETHER_IPV6);
    pseudo += sg_write_ipv6(ip, &packet->flow, tcp_size, config);
  } else {
    sg_u16(type) = bpf_htons(SG_ETHER_IPV4);
    pseudo += sg_write_ipv4(ip, &packet->flow, tcp_size, config);
  }
  const __u64 rest = sg_write_tcp(tcp, end, job, tcp_size);
  return sg_seal(frame, tcp + SG_TCP_CHECKSUM, transport + SG_TCP_CHECKSUM, pseudo, rest,
                 unfinished) == 0;
}

#endif
