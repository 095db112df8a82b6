// The engine's counters. One list gives the enum, the label and the help text.
#pragma once

#include "wire/counter_set.hpp"

// clang-format off
#define SYNGATE_ENGINE_COUNTERS(X) \
  X(segments_received, "TCP segments received") \
  X(segments_sent, "TCP segments sent") \
  X(segments_retransmitted, "Segments sent again") \
  X(large_sends, "Frames of several segments, left to TSO or GSO to cut up") \
  X(drop_malformed, "Frames dropped because a header was wrong") \
  X(drop_checksum, "Frames dropped for a wrong IP, TCP or ICMP checksum") \
  X(drop_no_flow, "Segments of no connection, dropped without a reset") \
  X(drop_old_duplicate, "Copies of a finished connection's opening segment") \
  X(drop_paws, "Segments dropped for an old timestamp") \
  X(drop_out_of_window, "Segments outside the receive window") \
  X(drop_out_of_order_limit, "Out-of-order segments dropped at the limit of gaps") \
  X(drop_memory, "Segments left unacknowledged at the buffer memory cap, or at a bound of MPTCP's stream") \
  X(handed_over, "Frames passed to the worker that owns their connection") \
  X(drop_hand_over, "Frames dropped because the owner's ring was full") \
  X(opened_stateful, "Connections accepted after a stateful handshake") \
  X(opened_cookie, "Connections accepted from a SYN cookie") \
  X(opened_fastopen, "Connections accepted from a Fast Open SYN") \
  X(opened_outgoing, "Outgoing connections whose handshake ended") \
  X(refused_connections, "Connections refused because a table was full, or nearly so") \
  X(refused_source_share, "Connections refused because their address or /64 already holds its share of the table") \
  X(refused_network_share, "Connections refused because their /24 or /48 already holds its share of the table") \
  X(refused_half_open, "SYNs dropped at the limit of handshakes in progress") \
  X(refused_memory, "Connections refused at the buffer memory cap") \
  X(refused_no_listener, "Connections refused because the service is not listening") \
  X(refused_tiny_mss, "Handshakes refused because the peer's MSS was below 88") \
  X(closed_orderly, "Connections that both sides ended in order") \
  X(closed_refused, "Outgoing connections that the server refused") \
  X(closed_unreachable, "Outgoing connections with no way to the server") \
  X(closed_reset, "Connections that the peer reset") \
  X(closed_timed_out, "Connections that timed out") \
  X(closed_protocol, "Connections reset for a protocol error") \
  X(closed_aborted, "Connections that this host reset") \
  X(resets_sent, "Resets sent") \
  X(resets_limited, "Resets withheld by the rate limit") \
  X(challenge_acks, "Challenge ACKs sent (RFC 5961)") \
  X(time_wait_reused, "TIME-WAIT records replaced by a new connection") \
  X(silent_displaced, "Connections that had carried no byte, reset to make room in a full table") \
  X(time_wait_overflow, "TIME-WAIT records dropped early at the limit") \
  X(timeouts, "Retransmission timeouts") \
  X(recoveries, "Fast recoveries") \
  X(recoveries_undone, "Window reductions undone as spurious") \
  X(loss_probes, "Tail loss probes") \
  X(window_probes, "Zero-window probes") \
  X(keepalive_probes, "Keep-alive probes") \
  X(dsacks_received, "Duplicate SACK blocks received") \
  X(ecn_reductions, "Window reductions for ECN") \
  X(icmp_ignored, "ICMP errors that failed validation") \
  X(path_mtu_lowered, "Path MTUs lowered by ICMP") \
  X(path_mtu_black_holes, "Segment sizes lowered after silent loss") \
  X(fastopen_cookie_requests, "Outgoing SYNs that asked for a cookie") \
  X(fastopen_cookies_cached, "Cookies received from servers") \
  X(fastopen_data_sent, "Outgoing SYNs with data") \
  X(fastopen_data_accepted, "Outgoing SYNs whose data the server acknowledged") \
  X(fastopen_failures, "Fast Open attempts that were cached as failures") \
  X(fastopen_blocked, "Outgoing connections that skipped Fast Open after a failure") \
  X(uto_sent, "User Timeout Options sent") \
  X(uto_received, "User Timeout Options received") \
  X(uto_limited, "Peer timeouts shortened by the per-peer cap or a filling table") \
  X(uto_disabled, "Connections that stopped sending the option after losses") \
  X(mptcp_opened, "Connections that completed the MPTCP handshake") \
  X(mptcp_inferred, "MPTCP connections opened from a DSS option alone") \
  X(mptcp_keyless, "MPTCP connections that went on without the client's key") \
  X(mptcp_fallback, "MPTCP connections that fell back to TCP") \
  X(mptcp_token_collisions, "Fallbacks because the token was in use") \
  X(mptcp_bad_key, "Segments that echoed a key which this host did not make") \
  X(mptcp_bad_option, "MPTCP options ignored as malformed or out of place") \
  X(mptcp_bad_mapping, "Data with a missing or contradictory mapping") \
  X(mptcp_bad_checksum, "Mappings with a wrong DSS checksum") \
  X(mptcp_joins, "Subflows joined") \
  X(mptcp_joins_refused, "Joins refused by a limit, the C flag or the connection's state") \
  X(mptcp_bad_hmac, "Joins and announcements with a wrong HMAC") \
  X(mptcp_subflows_reset, "Subflows that this host reset") \
  X(mptcp_reinjections, "Data ranges sent again on another subflow") \
  X(mptcp_addresses_received, "Addresses that peers announced") \
  X(mptcp_addresses_echoed, "Announcements that peers echoed") \
  X(mptcp_addresses_removed, "Addresses that peers withdrew") \
  X(mptcp_priority_changes, "MP_PRIO options received") \
  X(mptcp_fail_received, "MP_FAIL options received") \
  X(mptcp_fastclose_received, "MP_FASTCLOSE options received") \
  X(mptcp_tcprst_received, "MP_TCPRST options received")
// clang-format on

namespace syngate::tcp {

enum class Counter : std::uint8_t { SYNGATE_ENGINE_COUNTERS(SYNGATE_COUNTER_ID) };
inline constexpr std::array counter_list = {SYNGATE_ENGINE_COUNTERS(SYNGATE_COUNTER_INFO)};
using Counters = CounterSet<Counter, counter_list.size()>;

}  // namespace syngate::tcp
