#include "wire/build.hpp"

#include <algorithm>
#include <cstdlib>

#include "wire/ip.hpp"

namespace syngate::wire {
namespace {

std::uint32_t traffic_class(const Header& header) {
  return (header.marks.dscp & 0x3fU) << 2 | static_cast<std::uint32_t>(header.ecn);
}

std::uint8_t* put_link(std::uint8_t* at, const LinkHeader& link, std::uint16_t type) {
  at = std::copy_n(link.destination.data(), 6, at);
  at = std::copy_n(link.source.data(), 6, at);
  for (std::size_t tag = 0; tag < link.tag_count; ++tag)
    at = std::copy_n(&link.tags[4 * tag], 4, at);
  store(at, type);
  return at + 2;
}

// Don't Fragment is always set, so the identification has no meaning (RFC 6864) and stays 0.
std::uint8_t* put_ipv4(std::uint8_t* at, const Flow& flow, const Header& header,
                       std::size_t tcp_size) {
  const std::uint64_t first = std::uint64_t{0x45} << 56 |
                              std::uint64_t{traffic_class(header)} << 48 |
                              std::uint64_t{ipv4_header_size + tcp_size} << 32 | 0x4000;
  const auto second = static_cast<std::uint16_t>(header.marks.hop_limit << 8 | protocol_tcp);
  const std::uint64_t addresses = std::uint64_t{load32(&flow.local.address.bytes[12])} << 32 |
                                  load32(&flow.remote.address.bytes[12]);
  store(at, first);
  store(at + 8, second);
  store(at + 10, Checksum().add_number(first).add_number(second).add_number(addresses).finish());
  store(at + 12, addresses);
  return at + ipv4_header_size;
}

std::uint8_t* put_ipv6(std::uint8_t* at, const Flow& flow, const Header& header,
                       std::size_t tcp_size) {
  store(at, 6U << 28 | traffic_class(header) << 20);
  store(at + 4, static_cast<std::uint16_t>(tcp_size));
  at[6] = protocol_tcp;
  at[7] = header.marks.hop_limit;
  at = std::copy_n(flow.local.address.bytes.data(), 16, at + 8);
  return std::copy_n(flow.remote.address.bytes.data(), 16, at);
}

// Returns where the TCP header begins.
std::uint8_t* put_link_and_ip(std::uint8_t* at, const LinkHeader& link, const Flow& flow,
                              const Header& header, std::size_t tcp_size) {
  return flow.local.address.is_v4()
             ? put_ipv4(put_link(at, link, ether_ipv4), flow, header, tcp_size)
             : put_ipv6(put_link(at, link, ether_ipv6), flow, header, tcp_size);
}

// Writes the fixed part with a checksum of 0, and adds it to `sum`.
void put_tcp(std::uint8_t* at, const Flow& flow, const Header& header, std::size_t tcp_header,
             Checksum& sum) {
  const std::uint64_t ports_and_seq = std::uint64_t{flow.local.port} << 48 |
                                      std::uint64_t{flow.remote.port} << 32 | header.seq.value;
  const std::uint64_t ack_to_window = std::uint64_t{header.ack.value} << 32 | tcp_header << 26 |
                                      std::uint64_t{header.flags} << 16 | header.window;
  store(at, ports_and_seq);
  store(at + 8, ack_to_window);
  store(at + 16, std::uint32_t{header.urgent});
  sum.add_number(ports_and_seq).add_number(ack_to_window).add_number(header.urgent);
}

}  // namespace

FrameBuilder::FrameBuilder(MutableBytes room, const LinkHeader& link, const Flow& flow,
                           const Header& header, Bytes options, std::size_t payload_size)
    : frame_size_(link.size() + header_overhead(flow.local.address) + options.size() +
                  payload_size) {
  if (frame_size_ > room.size()) std::abort();
  const std::size_t tcp_header = tcp_header_size + options.size();
  const std::size_t tcp_size = tcp_header + payload_size;
  std::uint8_t* const at = put_link_and_ip(room.data(), link, flow, header, tcp_size);
  sum_ = pseudo_header(flow.local.address, flow.remote.address, protocol_tcp, tcp_size);
  put_tcp(at, flow, header, tcp_header, sum_);
  sum_.add_and_copy(options, at + tcp_header_size);
  sum_field_ = at + 16;
  unfilled_ = {at + tcp_header, payload_size};
}

FrameBuilder& FrameBuilder::append(Bytes piece) {
  if (piece.size() > unfilled_.size()) std::abort();
  sum_.add_and_copy(piece, unfilled_.data());
  unfilled_ = unfilled_.subspan(piece.size());
  return *this;
}

std::size_t FrameBuilder::finish() {
  if (!unfilled_.empty()) std::abort();  // The room's old bytes would leave as data.
  store(sum_field_, sum_.finish());
  return frame_size_;
}

LargeFrame build_large(MutableBytes room, const LinkHeader& link, const Flow& flow,
                       const Header& header, Bytes options, std::span<const Bytes> payload,
                       std::uint16_t segment_size) {
  if (room.size() < LargeFrame::max_headers) std::abort();
  const std::size_t tcp_header = tcp_header_size + options.size();
  std::size_t tcp_size = tcp_header;
  for (const Bytes piece : payload) tcp_size += piece.size();
  std::uint8_t* const at = put_link_and_ip(room.data(), link, flow, header, tcp_size);
  auto sum = pseudo_header(flow.local.address, flow.remote.address, protocol_tcp, tcp_size);
  const auto unfinished = static_cast<std::uint16_t>(~sum.finish());
  put_tcp(at, flow, header, tcp_header, sum);
  store(at + 16, unfinished);
  std::ranges::copy(options, at + tcp_header_size);
  const auto tcp_offset = static_cast<std::uint16_t>(at - room.data());
  return {room.first(tcp_offset + tcp_header), payload, tcp_offset, segment_size,
          flow.local.address.is_v4()};
}

}  // namespace syngate::wire
