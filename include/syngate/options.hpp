// How connections of a listener or a client behave.
#pragma once

#include <chrono>
#include <cstdint>
#include <optional>
#include <vector>

#include "syngate/address.hpp"

namespace syngate {

using Duration = std::chrono::microseconds;

/// The User Timeout Option's variables (RFC 5482 section 3). Having a policy means ENABLED.
struct UtoPolicy {
  std::chrono::seconds advertise{300};  ///< ADV_UTO
  std::chrono::seconds min{100};        ///< L_LIMIT
  std::chrono::seconds max{3600};       ///< U_LIMIT
  bool changeable = true;               ///< CHANGEABLE

  friend bool operator==(const UtoPolicy&, const UtoPolicy&) = default;
};

/// A further address of this host for MPTCP subflows.
struct MptcpAddress {
  Address address;
  std::uint16_t port = 0;  ///< Announced with the address; 0 means the connection's own port.
  bool backup = false;     ///< Subflows on it carry data only when no other can.

  friend bool operator==(const MptcpAddress&, const MptcpAddress&) = default;
};

struct MptcpOptions {
  bool enabled = false;
  bool checksum = false;     ///< Require DSS checksums.
  bool early_reply = false;  ///< Server: answer Fast Open data before the client's key arrives.
  bool join_initial = true;  ///< Server: false sets the C flag, so joins go to `addresses` only.
  /// A server announces these. A client opens a subflow from each. At most 7 are used.
  std::vector<MptcpAddress> addresses;

  friend bool operator==(const MptcpOptions&, const MptcpOptions&) = default;
};

/// `automatic` is the host's `tcp_congestion_control` if that is one of the others, or else CUBIC.
enum class Congestion : std::uint8_t { cubic, newreno, bbr, automatic };

/// What listeners and clients have in common.
struct StreamOptions {
  bool fastopen = false;
  MptcpOptions mptcp;
  std::optional<UtoPolicy> uto;
  Congestion congestion = Congestion::automatic;
  /// Idle time before the first keep-alive probe; zero sends none.
  std::chrono::seconds keepalive{0};
  std::uint8_t hop_limit = 64;  ///< IPv4's time to live, or IPv6's hop limit.
  std::uint8_t dscp = 0;        ///< The Differentiated Services codepoint, from 0 to 63.
  /// The most to announce and to send in a segment. Zero leaves that to the route and the peer.
  std::uint16_t mss = 0;
};

struct ListenOptions : StreamOptions {
  bool fastopen_cookie = true;       ///< False: cookie-less Fast Open (RFC 7413 7.3).
  bool fastopen_early_reply = true;  ///< False: send no data before the handshake ends.
  /// How long a Fast Open request may stay pending. Its slot in the gate lasts as long.
  std::chrono::milliseconds fastopen_timeout{15'000};
  /// How long any other connection's SYN-ACK is repeated. RFC 9293 3.8.3 asks for this default.
  std::chrono::milliseconds handshake_timeout{180'000};
};

struct ConnectOptions : StreamOptions {
  /// The source address; by default the one that the host's routes choose.
  std::optional<Address> source;
  /// With Fast Open, how long the SYN waits for first bytes to carry.
  std::chrono::milliseconds fastopen_wait{10};
  std::chrono::milliseconds connect_timeout{180'000};
  bool ecn = true;  ///< Ask for ECN. Listeners always agree to it in a stateful handshake.
  /// Give up at an ICMP error that may pass, such as "host unreachable". False tries on.
  bool fail_on_soft_error = true;
};

}  // namespace syngate
