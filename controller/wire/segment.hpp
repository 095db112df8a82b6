// A TCP segment as values: what parsing gives and what building takes.
#pragma once

#include <cstdint>

#include "syngate/address.hpp"
#include "wire/link_header.hpp"
#include "wire/options.hpp"
#include "wire/sequence.hpp"

namespace syngate::wire {

enum Flag : std::uint8_t {
  fin = 0x01,
  syn = 0x02,
  rst = 0x04,
  psh = 0x08,
  ack = 0x10,
  urg = 0x20,
  ece = 0x40,
  cwr = 0x80,
};

/// The ECN field of the IP header.
enum class EcnField : std::uint8_t { not_capable = 0, capable_1 = 1, capable = 2, congested = 3 };

/// What a sender chooses of its IP headers.
struct Marks {
  std::uint8_t hop_limit = 64;
  std::uint8_t dscp = 0;
};

struct Header {
  Seq seq;
  Seq ack;
  std::uint8_t flags = 0;
  std::uint16_t window = 0;
  EcnField ecn = EcnField::not_capable;
  std::uint16_t urgent = 0;  ///< Holds with the flag `urg`.
  Marks marks;               ///< Only written, never read.

  [[nodiscard]] bool has(Flag flag) const { return (flags & flag) != 0; }
};

/// A received segment. Its views point into the frame.
struct Segment : Header {
  LinkHeader link;
  std::uint16_t tunnel = 0;  ///< Bytes of the tunnel's headers, if it came in one.
  Flow flow;                 ///< `local` is the destination.
  Options options;
  Bytes payload;

  /// Sequence numbers used, with SYN and FIN.
  [[nodiscard]] std::int64_t length() const {
    return static_cast<std::int64_t>(payload.size()) + has(syn) + has(fin);
  }
};

/// An ICMP or ICMPv6 error that quotes a segment of ours.
struct IcmpError {
  enum class Kind : std::uint8_t {
    too_big,
    hard,  ///< The port or protocol is refused, or the path is prohibited.
    soft,  ///< There is no route for now.
  };
  Kind kind = Kind::soft;
  Flow flow;
  Seq seq;
  std::uint32_t mtu = 0;
};

/// Bytes of IP and TCP header, without options.
inline unsigned header_overhead(const Address& address) { return address.is_v4() ? 40 : 60; }

}  // namespace syngate::wire
