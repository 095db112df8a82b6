#include "frames/frames.hpp"

#include <algorithm>
#include <string>

namespace syngate::frames {
namespace {

constexpr std::uint8_t protocol_tcp = 6;

bool is_v4(const Envelope& envelope) { return envelope.source.address.is_v4(); }

Buffer addresses(const Envelope& envelope) {
  const std::size_t size = is_v4(envelope) ? 4 : 16;
  return join({slice(envelope.source.address.bytes, 16 - size, size),
               slice(envelope.destination.address.bytes, 16 - size, size)});
}

std::uint16_t checksum(View bytes) {
  std::uint64_t sum = 0;
  for (std::size_t i = 0; i < bytes.size(); ++i) sum += std::uint64_t{bytes[i]} << (i % 2 ? 0 : 8);
  while (sum > 0xffff) sum = (sum & 0xffff) + (sum >> 16);
  return static_cast<std::uint16_t>(~sum);
}

std::uint16_t checksum(const Envelope& envelope, std::uint8_t protocol, const Buffer& content) {
  return checksum(join({addresses(envelope), {0, protocol}, number(content.size(), 4), content}));
}

void put_checksum(Buffer& bytes, std::ptrdiff_t offset, std::uint16_t sum) {
  std::ranges::copy(number(sum, 2), bytes.begin() + offset);
}

Buffer ipv4_packet(const Envelope& envelope, std::uint8_t protocol, const Buffer& content) {
  const std::size_t size = 20 + envelope.ip_options.size();
  Buffer header = join({number(0x40 | size / 4, 1),
                        {envelope.traffic_class},
                        number(size + content.size(), 2),
                        {0, 0},
                        number(envelope.fragment, 2),
                        {envelope.hop_limit, protocol, 0, 0},
                        addresses(envelope),
                        envelope.ip_options});
  put_checksum(header, 10, checksum(header));
  return join({header, content});
}

Buffer ipv6_packet(const Envelope& envelope, std::uint8_t next, Buffer content) {
  for (auto one = envelope.extensions.rbegin(); one != envelope.extensions.rend(); ++one) {
    content = join({{next}, number(one->body.size() / 8, 1), one->body, content});
    next = one->type;
  }
  return join({number(0x60000000U | unsigned{envelope.traffic_class} << 20, 4),
               number(content.size(), 2),
               {next, envelope.hop_limit},
               addresses(envelope),
               content});
}

void require(bool condition, const char* fault) {
  if (!condition) throw std::runtime_error(fault);
}

// These two return what the packet carries.
Buffer parse_ipv4(View packet, Envelope& envelope) {
  const std::size_t size = (read<std::uint8_t>(packet, 0) & 15U) * 4;
  require(packet[0] >> 4 == 4 && size >= 20, "the IPv4 header is wrong");
  require(checksum(slice(packet, 0, size)) == 0, "the IPv4 checksum is wrong");
  require(packet[9] == protocol_tcp, "the packet is not TCP");
  envelope.traffic_class = packet[1];
  envelope.fragment = read<std::uint16_t>(packet, 6);
  require((envelope.fragment & 0x3fff) == 0, "the packet is a fragment");
  envelope.hop_limit = packet[8];
  envelope.source.address = Address::v4(&packet[12]);
  envelope.destination.address = Address::v4(&packet[16]);
  envelope.ip_options = slice(packet, 20, size - 20);
  return slice(packet, size, read<std::uint16_t>(packet, 2) - size);
}

Buffer parse_ipv6(View packet, Envelope& envelope) {
  Buffer content = slice(packet, 40, read<std::uint16_t>(packet, 4));
  require(packet[0] >> 4 == 6, "the IPv6 header is wrong");
  envelope.traffic_class = static_cast<std::uint8_t>(read<std::uint16_t>(packet, 0) >> 4);
  envelope.hop_limit = packet[7];
  envelope.source.address = Address::v6(&packet[8]);
  envelope.destination.address = Address::v6(&packet[24]);
  for (std::uint8_t next = packet[6]; next != protocol_tcp;) {
    require(next == 0 || next == 43 || next == 60, "the packet is not TCP");
    const std::size_t size = 8 + 8 * std::size_t{read<std::uint8_t>(content, 1)};
    envelope.extensions.push_back({next, slice(content, 2, size - 2)});
    next = content[0];
    content = slice(content, size, content.size() - size);
  }
  return content;
}

}  // namespace

Address address(std::string_view spelling) {
  const auto parsed = Address::parse(spelling);
  if (!parsed) throw std::runtime_error(std::string(spelling) + " is no address");
  return *parsed;
}

Segment answer(const Segment& received) {
  Segment next{{received.destination_mac, received.source_mac, received.tags, received.destination,
                received.source}};
  next.seq = received.ack;
  next.ack = received.seq + static_cast<std::uint32_t>(received.payload.size()) +
             ((received.flags & syn) != 0) + ((received.flags & fin) != 0);
  next.flags = ack;
  return next;
}

Buffer build(const Envelope& envelope, std::uint8_t protocol, const Buffer& content) {
  Buffer link = join({slice(envelope.destination_mac, 0, 6), slice(envelope.source_mac, 0, 6)});
  for (const Tag& tag : envelope.tags) {
    link = join({link, number(tag.type, 2), number(tag.control, 2)});
  }
  return is_v4(envelope) ? join({link, {0x08, 0x00}, ipv4_packet(envelope, protocol, content)})
                         : join({link, {0x86, 0xdd}, ipv6_packet(envelope, protocol, content)});
}

Buffer build(const Segment& segment) {
  Buffer options = segment.options;
  options.resize((options.size() + 3) / 4 * 4);
  require(options.size() <= 40, "the options take more than 40 bytes");
  Buffer tcp = join({number(segment.source.port, 2),
                     number(segment.destination.port, 2),
                     number(segment.seq, 4),
                     number(segment.ack, 4),
                     number((20 + options.size()) << 2, 1),
                     {segment.flags},
                     number(segment.window, 2),
                     {0, 0},
                     number(segment.urgent, 2),
                     options,
                     segment.payload});
  put_checksum(tcp, 16, checksum(segment, protocol_tcp, tcp));
  return build(segment, protocol_tcp, tcp);
}

Buffer build_icmp(const Envelope& envelope, std::uint8_t type, std::uint8_t code,
                  std::uint32_t detail, const Segment& about) {
  const Buffer frame = build(about);
  const std::size_t start = 14 + 4 * about.tags.size();
  return build_icmp(envelope, type, code, detail,
                    slice(frame, start, std::min<std::size_t>(frame.size() - start, 128)));
}

Buffer build_icmp(const Envelope& envelope, std::uint8_t type, std::uint8_t code,
                  std::uint32_t detail, const Buffer& quoted) {
  Buffer message = join({{type, code, 0, 0}, number(detail, 4), quoted});
  const std::uint8_t protocol = is_v4(envelope) ? 1 : 58;
  put_checksum(message, 2,
               is_v4(envelope) ? checksum(message) : checksum(envelope, protocol, message));
  return build(envelope, protocol, message);
}

Segment parse(View frame) {
  Segment segment;
  std::ranges::copy(slice(frame, 0, 6), segment.destination_mac.begin());
  std::ranges::copy(slice(frame, 6, 6), segment.source_mac.begin());
  std::size_t at = 12;
  auto type = read<std::uint16_t>(frame, at);
  for (; type == 0x8100 || type == 0x88a8; type = read<std::uint16_t>(frame, at += 4)) {
    segment.tags.push_back({read<std::uint16_t>(frame, at + 2), type});
  }
  require(type == 0x0800 || type == 0x86dd, "the frame is not IP");
  const Buffer tcp = (type == 0x0800 ? parse_ipv4 : parse_ipv6)(frame.subspan(at + 2), segment);
  require(checksum(segment, protocol_tcp, tcp) == 0, "the TCP checksum is wrong");
  const std::size_t size = std::size_t{read<std::uint8_t>(tcp, 12)} >> 4 << 2;
  segment.options = slice(tcp, 20, size - 20);
  segment.payload = slice(tcp, size, tcp.size() - size);
  segment.source.port = read<std::uint16_t>(tcp, 0);
  segment.destination.port = read<std::uint16_t>(tcp, 2);
  segment.seq = read<std::uint32_t>(tcp, 4);
  segment.ack = read<std::uint32_t>(tcp, 8);
  segment.flags = tcp[13];
  segment.window = read<std::uint16_t>(tcp, 14);
  segment.urgent = read<std::uint16_t>(tcp, 18);
  return segment;
}

}  // namespace syngate::frames
