#include "wire/build.hpp"

#include <algorithm>
#include <cstdlib>

#include "wire/checksum.hpp"
#include "wire/ip.hpp"

namespace syngate::wire {
namespace {

constexpr std::uint8_t hop_limit = 64;

std::uint8_t* put_link(std::uint8_t* at, const LinkHeader& link, std::uint16_t type) {
  at = std::copy_n(link.destination.data(), 6, at);
  at = std::copy_n(link.source.data(), 6, at);
  for (std::size_t tag = 0; tag < link.tag_count; ++tag)
    at = std::copy_n(&link.tags[4 * tag], 4, at);
  store(at, type);
  return at + 2;
}

// Don't Fragment is always set, so the identification has no meaning (RFC 6864) and stays 0.
std::uint8_t* put_ipv4(std::uint8_t* at, const Flow& flow, Ecn ecn, std::size_t tcp_size) {
  const std::uint64_t first = std::uint64_t{0x45} << 56 | static_cast<std::uint64_t>(ecn) << 48 |
                              std::uint64_t{ipv4_header_size + tcp_size} << 32 | 0x4000;
  const std::uint16_t second = hop_limit << 8 | protocol_tcp;
  const std::uint64_t addresses = std::uint64_t{load32(&flow.local.address.bytes[12])} << 32 |
                                  load32(&flow.remote.address.bytes[12]);
  store(at, first);
  store(at + 8, second);
  store(at + 10, Checksum().add_number(first).add_number(second).add_number(addresses).finish());
  store(at + 12, addresses);
  return at + ipv4_header_size;
}

std::uint8_t* put_ipv6(std::uint8_t* at, const Flow& flow, Ecn ecn, std::size_t tcp_size) {
  store(at, 6U << 28 | static_cast<std::uint32_t>(ecn) << 20);
  store(at + 4, static_cast<std::uint16_t>(tcp_size));
  at[6] = protocol_tcp;
  at[7] = hop_limit;
  at = std::copy_n(flow.local.address.bytes.data(), 16, at + 8);
  return std::copy_n(flow.remote.address.bytes.data(), 16, at);
}

}  // namespace

FrameBuilder::FrameBuilder(MutableBytes room, const LinkHeader& link, const Flow& flow,
                           const Header& header, Bytes options, std::size_t payload_size)
    : flow_(flow),
      payload_size_(payload_size),
      frame_size_(link.size() + header_overhead(flow.local.address) + options.size() +
                  payload_size) {
  if (frame_size_ > room.size()) std::abort();
  const std::size_t tcp_header = tcp_header_size + options.size();
  const std::size_t tcp_size = tcp_header + payload_size;
  std::uint8_t* at =
      flow.local.address.is_v4()
          ? put_ipv4(put_link(room.data(), link, ether_ipv4), flow, header.ecn, tcp_size)
          : put_ipv6(put_link(room.data(), link, ether_ipv6), flow, header.ecn, tcp_size);
  tcp_ = {at, tcp_size};
  store(at, flow.local.port);
  store(at + 2, flow.remote.port);
  store(at + 4, header.seq.value);
  store(at + 8, header.ack.value);
  at[12] = static_cast<std::uint8_t>(tcp_header << 2);
  at[13] = header.flags;
  store(at + 14, header.window);
  store(at + 16, std::uint32_t{0});
  std::ranges::copy(options, at + tcp_header_size);
}

std::size_t FrameBuilder::finish() {
  auto sum = pseudo_header(flow_.local.address, flow_.remote.address, protocol_tcp, tcp_.size());
  store(&tcp_[16], sum.add(tcp_).finish());
  return frame_size_;
}

}  // namespace syngate::wire
