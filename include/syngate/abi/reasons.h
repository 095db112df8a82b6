/* Why the gate did what it did. These lists yield the enums, the CLI's labels and the metrics. */
#ifndef SYNGATE_ABI_REASONS_H
#define SYNGATE_ABI_REASONS_H

#include <linux/types.h>

#include "syngate/abi/sample.h"

enum sg_verdict {
  SG_PASS,   /* To the kernel. */
  SG_REPLY,  /* Answered by the gate. */
  SG_ENGINE, /* To a worker. */
  SG_DROP,
};

/* X(NAME, label, verdict, help). Every frame ends with one; the hand-off may add a second. */
/* clang-format off */
#define SG_REASONS(X) \
  X(NOT_OURS, not_ours, SG_PASS, "Not for a configured service or an engine flow") \
  X(KERNEL_SEGMENT, kernel_segment, SG_PASS, "Segment for a kernel service") \
  X(KERNEL_SYN, kernel_syn, SG_PASS, "SYN for a calm kernel service") \
  X(KERNEL_FASTOPEN, kernel_fastopen, SG_PASS, "Fast Open SYN let through to a kernel service") \
  X(KERNEL_JOIN, kernel_join, SG_PASS, "MP_JOIN SYN let through to an MPTCP listener") \
  X(KERNEL_CLOSED, kernel_closed, SG_PASS, "SYN for a kernel service on which nothing listens") \
  X(KERNEL_KNOWN_FLOW, kernel_known_flow, SG_PASS, "SYN of a flow that the kernel has a socket for") \
  X(KERNEL_FALLBACK, kernel_fallback, SG_PASS, "SYN left to the kernel because a hand-off could not succeed") \
  X(KERNEL_COOKIE, kernel_cookie, SG_PASS, "Segment with a valid SYN cookie, handed to a listener") \
  X(KERNEL_OWN_COOKIE, kernel_own_cookie, SG_PASS, "Segment that may hold a SYN cookie which the kernel sent") \
  X(KERNEL_BEHIND_COOKIE, kernel_behind_cookie, SG_PASS, "Segment right behind one that was handed to a listener") \
  X(KERNEL_TRANSLATED, kernel_translated, SG_PASS, "Segment of a connection that NAT translates, passed to Linux unchecked") \
  X(SPLIT_HEADERS, split_headers, SG_PASS, "Frame whose headers the driver keeps outside its first buffer") \
  X(SYN_COOKIE, syn_cookie, SG_REPLY, "SYN answered with a stateless SYN-ACK") \
  X(JOIN_REFUSED, join_refused, SG_REPLY, "MP_JOIN SYN with an unknown token, answered with a reset") \
  X(BACKEND_DOWN, backend_down, SG_REPLY, "SYN for a relay whose backend is down, answered with a reset") \
  X(SYN, syn, SG_ENGINE, "SYN admitted to a stateful handshake") \
  X(FASTOPEN, fastopen, SG_ENGINE, "Fast Open SYN admitted with its data") \
  X(COOKIE, cookie, SG_ENGINE, "Segment with a valid SYN cookie") \
  X(BEHIND_COOKIE, behind_cookie, SG_ENGINE, "Segment right behind one with a valid SYN cookie") \
  X(JOIN, join, SG_ENGINE, "MP_JOIN SYN with a known token") \
  X(SEGMENT, segment, SG_ENGINE, "Segment of a known flow") \
  X(ICMP, icmp, SG_ENGINE, "ICMP error about a known flow") \
  X(STRAY, stray, SG_ENGINE, "Segment of no known flow on a calm service, which may get a reset") \
  X(MALFORMED, malformed, SG_DROP, "IP or TCP lengths that do not fit the frame") \
  X(FRAGMENT, fragment, SG_DROP, "First fragment of a segment") \
  X(HEADER_CHAIN, header_chain, SG_DROP, "Too many tags or extension headers, or a route with hops left") \
  X(BAD_ADDRESS, bad_address, SG_DROP, "Source that cannot be a peer, or a link-layer broadcast or multicast") \
  X(BAD_FLAGS, bad_flags, SG_DROP, "Segment of an unknown flow whose TCP flags cannot open a connection") \
  X(DENIED, denied, SG_DROP, "Source refused by the service's allow and deny lists") \
  X(TINY_MSS, tiny_mss, SG_DROP, "SYN with an MSS below the least that a SYN cookie holds") \
  X(BAD_COOKIE, bad_cookie, SG_DROP, "Segment of no known flow that failed the SYN cookie check") \
  X(BAD_MPTCP_KEY, bad_mptcp_key, SG_DROP, "Echoed MPTCP key that this server did not make") \
  X(STRAY_RESET, stray_reset, SG_DROP, "Reset for no known flow") \
  X(KERNEL_JOIN_LIMIT, kernel_join_limit, SG_DROP, "MP_JOIN SYN beyond a kernel service's rate") \
  X(KERNEL_BUSY, kernel_busy, SG_DROP, "SYN or valid SYN cookie for a listener whose accept queue is full") \
  X(KERNEL_REFUSED, kernel_refused, SG_DROP, "True SYN cookie whose hand-off the kernel refused") \
  X(STRAY_LIMIT, stray_limit, SG_DROP, "Segment of an unknown flow on a calm service, over the rate limit for such segments") \
  X(NO_SOCKET, no_socket, SG_DROP, "No worker is running") \
  X(RING_FULL, ring_full, SG_DROP, "The worker's receive ring is full") \
  X(TOO_LARGE, too_large, SG_DROP, "Frame larger than a worker can receive") \
  X(NO_ROOM, no_room, SG_DROP, "The driver's buffer has no room for the reply") \
  X(NO_ROUTE, no_route, SG_DROP, "SYN whose reply the host's routes reject, or that could not be given a next hop") \
  X(BAD_CHECKSUM, bad_checksum, SG_DROP, "SYN with a wrong TCP checksum, which the gate would have answered")

/* X(NAME, label, help). A frame may have any number of these beside its reason. */
#define SG_EVENTS(X) \
  X(WENT_STATELESS, went_stateless, "The service passed a threshold and became stateless") \
  X(FASTOPEN_REQUEST, fastopen_request, "SYN that asked for a Fast Open cookie, and got one") \
  X(FASTOPEN_WRONG_COOKIE, fastopen_wrong_cookie, "SYN with a wrong Fast Open cookie, which got a new one") \
  X(FASTOPEN_BACKUP_KEY, fastopen_backup_key, "SYN with a Fast Open cookie of a backup key, which got a new one") \
  X(FASTOPEN_OVER_LIMIT, fastopen_over_limit, "Fast Open SYN that lost its data to the pending limit") \
  X(FASTOPEN_SOURCE_SHARE, fastopen_source_share, "Fast Open SYN that lost its data because its address or /64 holds its share of the pending limit") \
  X(FASTOPEN_NETWORK_SHARE, fastopen_network_share, "Fast Open SYN that lost its data because its /24 or /48 holds its share of the pending limit") \
  X(FASTOPEN_DUPLICATE, fastopen_duplicate, "Copy of a pending Fast Open SYN, which took no second slot") \
  X(FASTOPEN_REPLAY, fastopen_replay, "Copy of a completed or reset Fast Open SYN, which lost its data") \
  X(FASTOPEN_COMPLETED, fastopen_completed, "Verified ACK that freed a pending slot") \
  X(FASTOPEN_RESET, fastopen_reset, "Reset of a pending request, whose slot stays until its timeout") \
  X(MPTCP_SYN, mptcp_syn, "SYN whose MP_CAPABLE was accepted") \
  X(MPTCP_KEY_VERIFIED, mptcp_key_verified, "SYN cookie with a valid echoed MPTCP key") \
  X(MPTCP_START_INFERRED, mptcp_start_inferred, "SYN cookie checked at the start that a DSS option implies") \
  X(KERNEL_RESET_WITHHELD, kernel_reset_withheld, "Reset that was kept from a client whose opening segment the kernel had dropped") \
  X(REPLY_VIA_LINUX, reply_via_linux, "Reply handed to Linux, to leave by another device or to resolve its next hop") \
  X(NEIGHBOUR_LIMIT, neighbour_limit, "Reply dropped at the rate limit for neighbour discovery") \
  X(FASTOPEN_DISPLACED, fastopen_displaced, "Pending request evicted from a full table. Its slot is freed at its timeout")
/* clang-format on */

#define SG_REASON_NAME(name, label, verdict, help) SG_REASON_##name,
enum sg_reason {
  SG_REASONS(SG_REASON_NAME) SG_REASON_COUNT,
  SG_UNDECIDED = SG_REASON_COUNT, /* What a stage returns to let the next one go on. */
};

#define SG_EVENT_NAME(name, label, help) SG_EVENT_##name,
enum sg_event { SG_EVENTS(SG_EVENT_NAME) SG_EVENT_COUNT };

/* One service's counters on one CPU. */
struct sg_counters {
  __u64 reasons[SG_REASON_COUNT];
  __u64 events[SG_EVENT_COUNT];
  __u64 cookie_flows; /* Unlike the reason `cookie`, it counts each connection once. */
  struct sg_sampler sampler;
};

#endif
