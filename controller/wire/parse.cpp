#include "wire/parse.hpp"

#include <algorithm>
#include <bit>
#include <optional>

#include "wire/checksum.hpp"
#include "wire/ip.hpp"

namespace syngate::wire {
namespace {

using Fault = std::optional<Parsed>;

struct Packet {
  Address source;
  Address destination;
  std::uint8_t protocol = 0;
  EcnField ecn = EcnField::not_capable;
  Bytes payload;
  const std::uint8_t* header = nullptr;  ///< Only of a packet inside a tunnel.
};

// A packet that ICMP quotes may be cut short, and routers need not have updated its checksum.
enum class Extent : bool { whole, quoted };

Fault read_ipv4(Bytes bytes, Extent extent, Packet& packet) {
  if (bytes.size() < ipv4_header_size) return Parsed::truncated;
  const std::size_t header = (bytes[0] & 0x0fU) * 4;
  const std::size_t total = extent == Extent::whole ? load16(&bytes[2]) : bytes.size();
  if (bytes[0] >> 4 != 4 || header < ipv4_header_size || total < header) return Parsed::bad_header;
  if (total > bytes.size()) return Parsed::truncated;
  if (extent == Extent::whole && Checksum().add(bytes.first(header)).finish() != 0) {
    return Parsed::bad_checksum;
  }
  if ((load16(&bytes[6]) & 0x3fff) != 0) return Parsed::fragment;
  packet = {Address::v4(&bytes[12]), Address::v4(&bytes[16]), bytes[9],
            static_cast<EcnField>(bytes[1] & 3), bytes.subspan(header, total - header)};
  return std::nullopt;
}

Fault skip_extension_headers(Packet& packet) {
  enum : std::uint8_t { hop_by_hop = 0, routing = 43, fragment = 44, destination = 60 };
  for (;;) {
    const auto type = packet.protocol;
    if (type != hop_by_hop && type != routing && type != fragment && type != destination) return {};
    const Bytes rest = packet.payload;
    if (rest.size() < 8) return Parsed::truncated;
    const std::size_t size = type == fragment ? 8 : 8 * (std::size_t{rest[1]} + 1);
    if (size > rest.size()) return Parsed::truncated;
    if (type == fragment && (load16(&rest[2]) & 0xfff9) != 0) return Parsed::fragment;
    if (type == routing && rest[3] != 0) return Parsed::bad_header;  // Not at its last hop.
    packet.protocol = rest[0];
    packet.payload = rest.subspan(size);
  }
}

Fault read_ipv6(Bytes bytes, Extent extent, Packet& packet) {
  if (bytes.size() < ipv6_header_size) return Parsed::truncated;
  const Bytes rest = bytes.subspan(ipv6_header_size);
  const std::size_t length = extent == Extent::whole ? load16(&bytes[4]) : rest.size();
  if (length > rest.size()) return Parsed::truncated;
  packet = {Address::v6(&bytes[8]), Address::v6(&bytes[24]), bytes[6],
            static_cast<EcnField>(bytes[1] >> 4 & 3), rest.first(length)};
  // A mapped address on the wire would pass for an IPv4 flow.
  if (bytes[0] >> 4 != 6 || packet.source.is_v4() || packet.destination.is_v4()) {
    return Parsed::bad_header;
  }
  return skip_extension_headers(packet);
}

Fault read_link(Bytes frame, LinkHeader& link, Packet& packet) {
  if (frame.size() < 14) return Parsed::truncated;
  std::copy_n(frame.data(), 6, link.destination.begin());
  std::copy_n(&frame[6], 6, link.source.begin());
  Bytes rest = frame.subspan(12);
  for (;;) {
    const auto type = load16(rest.data());
    if (type == ether_ipv4) return read_ipv4(rest.subspan(2), Extent::whole, packet);
    if (type == ether_ipv6) return read_ipv6(rest.subspan(2), Extent::whole, packet);
    const bool tagged = type == ether_vlan || type == ether_service_vlan;
    if (!tagged || link.tag_count == LinkHeader::max_tags) return Parsed::other_protocol;
    if (rest.size() < 6) return Parsed::truncated;
    std::copy_n(rest.data(), 4, link.tags.begin() + 4 * link.tag_count++);
    rest = rest.subspan(4);
  }
}

// Only the gate's listed senders get a tunnel's packet this far.
Fault leave_tunnel(Packet& packet) {
  enum : std::uint8_t { ipv4 = 4, ipv6 = 41, gre = 47 };
  Bytes inner = packet.payload;
  bool v4 = packet.protocol == ipv4;
  if (packet.protocol == gre) {
    if (inner.size() < 4) return Parsed::truncated;
    // A checksum, a key and a sequence number may follow (RFC 2890).
    const auto size = 4 + 4 * static_cast<std::size_t>(std::popcount(inner[0] & 0xb0U));
    if (size > inner.size()) return Parsed::truncated;
    v4 = load16(&inner[2]) == ether_ipv4;
    if (!v4 && load16(&inner[2]) != ether_ipv6) return Parsed::other_protocol;
    inner = inner.subspan(size);
  } else if (!v4 && packet.protocol != ipv6) {
    return std::nullopt;
  }
  const bool congested = packet.ecn == EcnField::congested;
  if (auto fault = (v4 ? read_ipv4 : read_ipv6)(inner, Extent::whole, packet)) return fault;
  packet.header = inner.data();
  if (!congested) return std::nullopt;
  if (packet.ecn == EcnField::not_capable) return Parsed::bad_header;  // RFC 6040 4.2
  packet.ecn = EcnField::congested;
  return std::nullopt;
}

bool checksum_holds(const Packet& packet) {
  Checksum sum;
  if (packet.protocol != protocol_icmp) {
    sum = pseudo_header(packet.source, packet.destination, packet.protocol, packet.payload.size());
  }
  return sum.add(packet.payload).finish() == 0;
}

Parsed read_tcp(const Packet& packet, TcpChecksum checksum, Segment& segment) {
  const Bytes bytes = packet.payload;
  if (bytes.size() < tcp_header_size) return Parsed::truncated;
  if (checksum == TcpChecksum::verify && !checksum_holds(packet)) return Parsed::bad_checksum;
  const std::size_t header = (std::size_t{bytes[12]} >> 4) * 4;
  if (header < tcp_header_size || header > bytes.size()) return Parsed::bad_header;
  segment.flow = {{packet.destination, load16(&bytes[2])}, {packet.source, load16(bytes.data())}};
  segment.seq = {load32(&bytes[4])};
  segment.ack = {load32(&bytes[8])};
  segment.flags = bytes[13];
  segment.window = load16(&bytes[14]);
  segment.urgent = load16(&bytes[18]);
  segment.ecn = packet.ecn;
  segment.payload = bytes.subspan(header);
  // Like Linux, keep the options that stand before a broken one.
  parse_options(bytes.subspan(tcp_header_size, header - tcp_header_size), segment.options);
  return Parsed::segment;
}

std::optional<IcmpError::Kind> classify_icmp(bool v4, std::uint8_t type, std::uint8_t code) {
  using enum IcmpError::Kind;
  if (v4) {
    if (type == 3 && code == 4) return too_big;
    if (type == 3)
      return code == 2 || code == 3 || code == 9 || code == 10 || code == 13 ? hard : soft;
    if (type == 11 || type == 12) return soft;
  } else {
    if (type == 2) return too_big;
    if (type == 1) return code == 1 || code >= 4 ? hard : soft;
    if (type == 3 || type == 4) return soft;
  }
  return std::nullopt;
}

Parsed read_icmp(const Packet& packet, IcmpError& error) {
  const Bytes bytes = packet.payload;
  const bool v4 = packet.protocol == protocol_icmp;
  if (bytes.size() < 8) return Parsed::truncated;
  if (!checksum_holds(packet)) return Parsed::bad_checksum;
  const auto kind = classify_icmp(v4, bytes[0], bytes[1]);
  if (!kind) return Parsed::other_protocol;
  Packet quoted;
  if (auto fault = (v4 ? read_ipv4 : read_ipv6)(bytes.subspan(8), Extent::quoted, quoted)) {
    return *fault;
  }
  if (quoted.protocol != protocol_tcp) return Parsed::other_protocol;
  const Bytes tcp = quoted.payload;
  if (tcp.size() < 8) return Parsed::truncated;
  error = {*kind,
           {{quoted.source, load16(tcp.data())}, {quoted.destination, load16(&tcp[2])}},
           {load32(&tcp[4])},
           v4 ? load16(&bytes[6]) : load32(&bytes[4])};
  return Parsed::icmp_error;
}

}  // namespace

Parsed parse_frame(Bytes frame, Segment& segment, IcmpError& error, TcpChecksum checksum) {
  Packet packet;
  if (auto fault = read_link(frame, segment.link, packet)) return *fault;
  if (packet.protocol != protocol_tcp) [[unlikely]] {
    if (auto fault = leave_tunnel(packet)) return *fault;
    if (packet.header != nullptr) {
      segment.tunnel = static_cast<std::uint16_t>(packet.header - &frame[segment.link.size()]);
    }
  }
  if (packet.protocol == protocol_tcp) return read_tcp(packet, checksum, segment);
  const auto icmp = packet.source.is_v4() ? protocol_icmp : protocol_icmpv6;
  return packet.protocol == icmp ? read_icmp(packet, error) : Parsed::other_protocol;
}

}  // namespace syngate::wire
