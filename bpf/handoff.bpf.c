/*
 * The hand-off, at TC ingress. The gate passes every segment of a kernel service but SYNs. This
 * program turns those with a valid cookie into connections of the listener, drops forged ones, and
 * frees Fast Open slots. It shares the gate's maps. A second program, at TC egress, holds back the
 * resets that a failed hand-off draws, and gives SYN-ACKs the service's `mss`, and the User Timeout
 * Option where Linux cannot.
 */
#define SG_TC
#include "cookies.h"
#include "device.h"
#include "fastopen_requests.h"
#include "kernel/firewall.h"
#include "kernel/flow_cache.h"
#include "kernel/handoff_verdict.h"
#include "kernel/linux_cookie.h"
#include "kernel/shared_maps.h"
#include "kernel/syn_ack_uto.h"
#include "kernel/upper_devices.h"
#include "kernel/withheld_resets.h"
#include "tunnel.h"

#define SG_LONGEST_HANDSHAKE_MS 120000
/* Linux ends a request for a reset anywhere in the window of its SYN-ACK. */
#define SG_LINUX_FIRST_WINDOW 65535
/* With tags, an IPv6 header and any TCP options. */
#define SG_LONGEST_EMPTY_SEGMENT 128

/* libbpf matches the function below only with a structure that is defined. */
struct sock {};

/* Linux 6.9. */
struct bpf_tcp_req_attrs {
  __u32 rcv_tsval;
  __u32 rcv_tsecr;
  __u16 mss;
  __u8 rcv_wscale;
  __u8 snd_wscale;
  __u8 ecn_ok;
  __u8 wscale_ok;
  __u8 sack_ok;
  __u8 tstamp_ok;
  __u8 usec_ts_ok;
  __u8 reserved[3];
};

#ifdef SG_LINUX_COOKIE_ONLY
#define bpf_sk_assign_tcp_reqsk(skb, listener, attributes, size) ((void)(listener), true)
#else
extern int bpf_sk_assign_tcp_reqsk(struct __sk_buff* skb, struct sock* listener,
                                   struct bpf_tcp_req_attrs* attributes, int size) __ksym;
#endif

/* Linux's cookie lives for up to 120 s, which ends within the second epoch after its own. */
SG_INLINE bool sg_cookies_may_be_live(const struct sg_service* service, __u64 now) {
  if (service->config.flags & SG_SERVICE_ALWAYS_STATELESS) return true;
  const __u32 stamp = sg_epoch_stamp(sg_current_epoch(now));
  return (service->issued[0] && stamp - service->issued[0] <= 2) ||
         (service->issued[1] && stamp - service->issued[1] <= 2);
}

/* Timestamps that are missing from the ACK are left off, and the connection works without. */
SG_INLINE void sg_describe_timestamps(const struct sg_job* job, const struct sg_kernel_host* host,
                                      struct bpf_tcp_req_attrs* attributes) {
  const __u32 echo = bpf_ntohl(job->options.tsecr);
  const __u32 now = sg_kernel_milliseconds() + host->timestamp_offset;
  attributes->tstamp_ok = 1;
  attributes->rcv_tsval = bpf_ntohl(job->options.tsval);
  /* The socket's clock goes on from this value. Another node's echo is of another clock. */
  attributes->rcv_tsecr = now - echo < SG_LONGEST_HANDSHAKE_MS ? now : echo;
}

SG_GLOBAL int sg_check_own_cookie(struct sg_job* job) {
  if (!job) return SG_REASON_BAD_COOKIE;
  const __u32 epoch = sg_cookie_epoch(job);
  if (!sg_accepts_cookies(sg_service_of(job), epoch)) return SG_REASON_BAD_COOKIE;
  return sg_check_cookie(job, epoch, false);
}

SG_INLINE enum sg_reason sg_check_linux_cookie(struct sg_job* job) {
  if (!sg_linux_cookie_holds(job)) return SG_REASON_BAD_COOKIE;
  if (!(job->options.present & SG_OPTION_KEY_ECHO)) return SG_REASON_COOKIE;
  if (!sg_echoed_key_holds(job)) return SG_REASON_BAD_MPTCP_KEY;
  sg_note(job, SG_EVENT_MPTCP_KEY_VERIFIED);
  return SG_REASON_COOKIE;
}

/* Returns COOKIE for a segment that opens a connection, or else its final reason. */
SG_GLOBAL int sg_judge(struct __sk_buff* skb, struct sg_job* job,
                       const struct sg_listener* listener) {
  if (!job || !listener) return SG_UNDECIDED;
  /* The gate is not answering for this listener, so the kernel may have cookies of its own out. */
  if (listener->obstacle && listener->obstacle != SG_OBSTACLE_STALE_MARK) return SG_UNDECIDED;
  struct sg_packet* packet = &job->packet;
  const __u32 firewall = sg_firewall_flags(&packet->flow);
  if (firewall & SG_FIREWALL_OBSTACLE) return SG_UNDECIDED;
  if (packet->defect) return packet->defect;
  if (!sg_lengths_fit(skb, packet)) return SG_REASON_MALFORMED;
  if (sg_is_refused(&packet->flow, sg_service_of(job))) return SG_REASON_DENIED;
  if (packet->flags & (firewall & SG_FIREWALL_NO_FIN ? SG_SYN | SG_FIN : SG_SYN)) {
    return SG_REASON_BAD_FLAGS;
  }
  if (sg_follows_handoff(job, listener)) return SG_REASON_KERNEL_BEHIND_COOKIE;
  if (packet->flags & SG_RST) return SG_REASON_STRAY_RESET;
  if (!(packet->flags & SG_ACK)) return SG_REASON_BAD_FLAGS;

  sg_read_options(skb, packet, &job->options, false);
  /* How far behind a SYN that the kernel was passed this segment starts, if it is of that flow. */
  const __u64* passed = sg_passed_place(job->hash);
  const bool of_passed = passed && (*passed ^ job->hash) >> 32 == 0;
  const __u32 late = of_passed ? packet->seq - 1 - (__u32)*passed : ~0U;
  const bool linux_cookie = listener->flags & SG_LISTENER_F_LINUX_COOKIE;
  /* The kernel's own cookie has no class in its timestamp, so only that SYN tells its start. */
  if (linux_cookie && late <= SG_LINUX_TOP_CLASS) {
    return late ? SG_REASON_BAD_COOKIE : SG_REASON_KERNEL_OWN_COOKIE;
  }
  const enum sg_reason reason =
      linux_cookie ? sg_check_linux_cookie(job) : sg_check_own_cookie(job);
  if (reason == SG_REASON_COOKIE) {
    return listener->flags & SG_LISTENER_F_FULL ? SG_REASON_KERNEL_BUSY : reason;
  }
  return late ? reason : SG_REASON_KERNEL_OWN_COOKIE;
}

SG_INLINE bool sg_assign(struct __sk_buff* skb, const struct sg_job* job, void* socket,
                         const struct sg_listener* listener, const struct sg_kernel_host* host) {
  const struct sg_reply* terms = &job->reply;
  /* The kernel refuses less than the protocol's default, and rounds its own cookies up to it. */
  const __u32 least_mss = sg_linux_mss(job->packet.flow.v6, 0);
  struct bpf_tcp_req_attrs attributes = {
      .mss = terms->mss > least_mss ? terms->mss : least_mss,
      .rcv_wscale = listener->scale,
      .snd_wscale = terms->scale,
      .wscale_ok = !!(terms->options & SG_OPTION_SCALE),
      .sack_ok = !!(terms->options & SG_OPTION_SACK),
  };
  if (job->options.present & SG_OPTION_TIMESTAMPS) sg_describe_timestamps(job, host, &attributes);

  /* The kernel has lifted one tag, and refuses a frame that still holds another. */
  const bool inner_tag = job->packet.network > SG_ETHERNET_SIZE;
  const __u32 outer_type = skb->vlan_proto;
  const __u32 outer_tag = skb->vlan_tci;
  if (inner_tag && bpf_skb_vlan_pop(skb)) return false;
  if (bpf_sk_assign_tcp_reqsk(skb, socket, &attributes, sizeof attributes)) return false;
  return !inner_tag || bpf_skb_vlan_push(skb, outer_type, outer_tag) == 0;
}

SG_INLINE enum sg_reason sg_at_listener(struct __sk_buff* skb, struct sg_job* job, void* socket) {
  const struct sg_kernel_host* host = sg_kernel_host();
  if (!host) return SG_UNDECIDED;
  struct sg_listener listener = {};
  sg_listener_read(socket, host, &listener);
  const enum sg_reason reason = sg_judge(skb, job, &listener);
  if (reason != SG_REASON_COOKIE) return reason;
  /* A listener reads Linux's cookie by itself. */
  if (!(listener.flags & SG_LISTENER_F_LINUX_COOKIE) &&
      !sg_assign(skb, job, socket, &listener, host)) {
    return SG_REASON_KERNEL_REFUSED;
  }
  return SG_REASON_KERNEL_COOKIE;
}

/* These two keep the search's many outcomes from multiplying the verifier's work. */
SG_GLOBAL bool sg_has_pending(const struct sg_job* job) {
  const struct sg_request* request = job ? sg_find_request(job) : NULL;
  return request && request->state == SG_REQUEST_PENDING;
}

SG_GLOBAL int sg_complete_pending(struct sg_job* job) {
  struct sg_request* request = job ? sg_find_request(job) : NULL;
  if (request) sg_complete_request(job, request);
  return 0;
}

/*
 * The kernel chose our sequence numbers, so its socket tells a completing ACK from a blind one.
 * Where it declined the data there is no socket yet, and the slot goes with a later segment.
 */
SG_INLINE void sg_settle_with_socket(struct sg_job* job, struct bpf_sock* sk) {
  const struct tcp_sock___sg* tp = (void*)bpf_skc_to_tcp_sock(sk);
  const struct sg_packet* packet = &job->packet;
  if (!tp) return;
  if (packet->flags & SG_RST) {
    sg_settle_request(job, SG_LINUX_FIRST_WINDOW);
  } else if ((packet->flags & SG_ACK) && packet->ack - tp->snd_una <= tp->snd_nxt - tp->snd_una) {
    sg_complete_pending(job);
  }
}

/* Returns SG_UNDECIDED for a segment that is simply the kernel's. */
SG_INLINE enum sg_reason sg_consult_socket(struct __sk_buff* skb, struct sg_job* job) {
  const bool request = sg_has_pending(job);
  const struct sg_service* service = sg_service_of(job);
  const bool cookies = sg_cookies_may_be_live(service, job->now);
  if (!request && !cookies && !service->config.source_list) return SG_UNDECIDED;
  if (sg_defer(skb)) return SG_UNDECIDED;

  struct sg_ends ends = {};
  sg_ends_of(&job->packet.flow, &ends);
  struct bpf_sock* sk = sg_socket_find(skb, &ends);
  if (!sk) return SG_UNDECIDED;
  enum sg_reason reason = SG_UNDECIDED;
  if (sk->state == BPF_TCP_LISTEN) {
    void* listener = cookies ? sg_as_listener(sk) : NULL;
    if (listener) reason = sg_at_listener(skb, job, listener);
    /* Linux may try its own cookie on it, as a listener with a fresh mark does even while calm. */
    if (reason == SG_UNDECIDED && sg_is_refused(&job->packet.flow, service))
      reason = SG_REASON_DENIED;
  } else if (request && !(job->packet.flags & SG_SYN)) {
    sg_settle_with_socket(job, sk);
  } else {
    sg_recent_note(job, true);
  }
  bpf_sk_release(sk);
  return reason;
}

/* The slow path. Returns SG_UNDECIDED for a segment that passes, and else the reason to drop it. */
SG_GLOBAL int sg_examine(struct __sk_buff* skb, struct sg_job* job) {
  if (!job) return SG_UNDECIDED;
  const enum sg_reason reason = sg_consult_socket(skb, job);
  if (reason == SG_REASON_KERNEL_COOKIE || reason == SG_REASON_KERNEL_OWN_COOKIE) {
    sg_recent_note(job, false);
  } else if (reason == SG_REASON_KERNEL_BEHIND_COOKIE) {
    sg_note_behind(job);
  } else {
    return reason;
  }
  sg_account(skb, job, reason);
  return SG_UNDECIDED;
}

SEC("tc")
int sg_handoff(struct __sk_buff* skb) {
  struct sg_job job;
  struct sg_packet* packet = &job.packet;
  *packet = (struct sg_packet){};
  if (sg_locate_inner(skb, packet) != SG_TCP || !sg_read_ports(skb, packet)) return SG_ACTION_PASS;
  const __u32 port_word = sg_port_word(&packet->flow);
  const __u32 endpoint = port_word ? sg_find_service(&packet->flow, port_word) : 0;
  if (!endpoint) return SG_ACTION_PASS;
  job.service = (endpoint & SG_ENDPOINT_SERVICE) - 1;
  const struct sg_service* service = sg_service_of(&job);
  const __u32 flags = service->config.flags;
  job.now = bpf_jiffies64();
  if (!(flags & SG_SERVICE_KERNEL) ||
      !((flags & SG_SERVICE_FASTOPEN) || service->config.source_list ||
        sg_cookies_may_be_live(service, job.now)) ||
      !sg_read_tcp(skb, packet) || (packet->flags & (SG_SYN | SG_ACK)) == SG_SYN) {
    return SG_ACTION_PASS;
  }
  job.hash = sg_flow_hash(&sg.settings.table_key, &packet->flow);
  if (sg_continues_connection(&job)) return SG_ACTION_PASS;
  job.device = sg_device_word(skb);
  if (!sg_is_for_host(skb, job.device)) return SG_ACTION_PASS;
  /* Linux 6.1 passes a global function no stack that is unwritten, padding included. */
  __builtin_memset(&job.options, 0, sizeof job.options);
  __builtin_memset(&job.reply, 0, sizeof job.reply);
  job.events = 0;
  const enum sg_reason reason = sg_examine(skb, &job);
  if (reason == SG_UNDECIDED) return SG_ACTION_PASS;
  skb->cb[SG_CB_SERVICE] = job.service;
  skb->cb[SG_CB_REASON] = reason;
  bpf_tail_call_static(skb, &sg_next, SG_NEXT_CONNTRACK);
  sg_account(skb, &job, reason);
  return SG_ACTION_DROP;
}

/* On each upper device. A bridge may have tagged the frame, so it is not parsed on the way. */
SEC("tc")
int sg_handoff_above(struct __sk_buff* skb) {
  if (skb->tc_index != SG_DEFERRED || sg_defer(skb)) return SG_ACTION_PASS;
  skb->tc_index = 0;
  bpf_tail_call_static(skb, &sg_next, SG_NEXT_HANDOFF);
  return SG_ACTION_PASS;
}

/* Finds the service of a segment that leaves, once its flow is reversed. */
SG_INLINE bool sg_find_sender(struct sg_job* job) {
  const struct sg_flow* flow = &job->packet.flow;
  const __u32 service = sg_find_service(flow, sg_port_word(flow)) & SG_ENDPOINT_SERVICE;
  job->service = service - 1;
  return service != 0;
}

SG_INLINE int sg_on_leaving_reset(struct sg_job* job) {
  job->hash = sg_flow_hash(&sg.settings.table_key, sg_reverse(&job->packet.flow));
  job->now = bpf_jiffies64();
  if (!sg_answers_behind(job) || !sg_find_sender(job)) return SG_ACTION_PASS;
  sg_note(job, SG_EVENT_KERNEL_RESET_WITHHELD);
  return SG_ACTION_DROP;
}

/* It uses helpers, since a program that writes in place has Linux copy every packet's headers. */
SG_GLOBAL int sg_clamp_syn_ack(struct __sk_buff* skb, const struct sg_packet* packet, __u32 most) {
  if (!packet) return 0;
  const __u32 at = sg_find_mss(skb, packet->transport + SG_TCP_SIZE, packet->payload);
  const __be16 after = bpf_htons(most);
  __be16 before = 0;
  if (!at || sg_copy(skb, at, &before, sizeof before) || bpf_ntohs(before) <= most ||
      bpf_skb_store_bytes(skb, at, &after, sizeof after, 0)) {
    return 0;
  }
  const __u32 offset = at - packet->transport;
  bpf_l4_csum_replace(skb, packet->transport + SG_TCP_CHECKSUM, sg_as_summed(before, offset),
                      sg_as_summed(after, offset), sizeof after);
  return 0;
}

SG_INLINE int sg_on_leaving_syn_ack(struct __sk_buff* skb, struct sg_job* job) {
  const struct sg_kernel_host* host = sg_kernel_host();
  if (!host) return SG_ACTION_PASS;
  sg_reverse(&job->packet.flow);
  if (!sg_find_sender(job)) return SG_ACTION_PASS;
  const struct sg_service_config* config = &sg_service_of(job)->config;
  if (!(config->flags & SG_SERVICE_KERNEL)) return SG_ACTION_PASS;
  if (config->mss != SG_ANY_MSS) sg_clamp_syn_ack(skb, &job->packet, config->mss);
  /* The gate's own SYN-ACKs have no socket, and have what fits of the option already. */
  if (!host->adds_uto || !skb->sk || !(config->flags & SG_SERVICE_UTO)) return SG_ACTION_PASS;
  return sg_add_uto(skb, job);
}

SEC("tc")
int sg_withhold(struct __sk_buff* skb) {
  if (skb->len > SG_LONGEST_EMPTY_SEGMENT) return SG_ACTION_PASS;
  struct sg_job job = {};
  struct sg_packet* packet = &job.packet;
  if (sg_locate(skb, packet) != SG_TCP || !sg_read_ports(skb, packet) ||
      !sg_read_tcp(skb, packet)) {
    return SG_ACTION_PASS;
  }
  if (packet->flags == SG_RST) return sg_on_leaving_reset(&job);
  const bool syn_ack = (packet->flags & (SG_SYN | SG_ACK)) == (SG_SYN | SG_ACK);
  return syn_ack ? sg_on_leaving_syn_ack(skb, &job) : SG_ACTION_PASS;
}

char sg_license[] SEC("license") = "Dual BSD/GPL";
