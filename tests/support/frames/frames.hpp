// Builds and reads frames for tests. It shares no packet code with the product, so that a fault
// there cannot hide behind the same fault here, and it builds wrong frames as readily as right
// ones.
#pragma once

#include <array>
#include <optional>

#include "frames/bytes.hpp"
#include "frames/options.hpp"
#include "syngate/address.hpp"

namespace syngate::frames {

using Mac = std::array<std::uint8_t, 6>;

inline constexpr std::uint8_t fin = 0x01, syn = 0x02, rst = 0x04, psh = 0x08, ack = 0x10,
                              urg = 0x20, ece = 0x40, cwr = 0x80;

struct Tag {
  std::uint16_t control = 0;  ///< Priority and VLAN id.
  std::uint16_t type = 0x8100;

  friend bool operator==(const Tag&, const Tag&) = default;
};

/// An IPv6 extension header.
struct Extension {
  std::uint8_t type = 60;
  Buffer body = Buffer(6);  ///< What follows its first two bytes: 6, 14, 22... bytes.
};

/// The headers below TCP or ICMP. The addresses choose the family.
struct Envelope {
  Mac source_mac{2, 0, 0, 0, 0, 1};
  Mac destination_mac{2, 0, 0, 0, 0, 2};
  std::vector<Tag> tags;
  Endpoint source;
  Endpoint destination;
  std::uint8_t traffic_class = 0;
  std::uint8_t hop_limit = 64;
  std::uint16_t fragment = 0x4000;  ///< IPv4's flags and offset.
  Buffer ip_options;                ///< IPv4's, in whole words.
  std::vector<Extension> extensions;
};

struct Segment : Envelope {
  std::uint32_t seq = 0;
  std::uint32_t ack = 0;
  std::uint8_t flags = 0;
  std::uint16_t window = 64240;
  Buffer options;  ///< build() pads them with zeros.
  Buffer payload;
  std::uint16_t urgent = 0;

  [[nodiscard]] std::optional<Buffer> option(std::uint8_t kind) const {
    return option::find(options, kind);
  }
};

/// From "192.0.2.1" or "2001:db8::1". Throws on other text.
Address address(std::string_view spelling);

/// A segment in the other direction that acknowledges all of `received`.
Segment answer(const Segment& received);

Buffer build(const Segment& segment);
/// A frame that carries `content` as IP protocol `protocol`.
Buffer build(const Envelope& envelope, std::uint8_t protocol, const Buffer& content);
/// An ICMP or ICMPv6 message that quotes the start of the IP packet of `about`.
Buffer build_icmp(const Envelope& envelope, std::uint8_t type, std::uint8_t code,
                  std::uint32_t detail, const Segment& about);
Buffer build_icmp(const Envelope& envelope, std::uint8_t type, std::uint8_t code,
                  std::uint32_t detail, const Buffer& quoted);

/// Throws std::runtime_error, naming the fault, unless the frame is a whole TCP segment with
/// right lengths and checksums. Bytes behind the IP packet are ignored.
Segment parse(View frame);

}  // namespace syngate::frames
