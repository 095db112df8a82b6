#include "apps/proxy_header.hpp"

#include <algorithm>

#include "sys/socket_address.hpp"

namespace syngate::apps {

Bytes write_proxy_header(const Flow& flow, ProxyHeaderRoom& room) {
  constexpr std::string_view signature("\r\n\r\n\0\r\nQUIT\n", 12);
  constexpr std::uint8_t version_2_proxy = 0x21;
  constexpr std::uint8_t tcp_over_ipv4 = 0x11;
  constexpr std::uint8_t tcp_over_ipv6 = 0x21;

  auto* next = std::ranges::copy(signature, room.data()).out;
  const auto put_16 = [&](std::size_t value) {
    *next++ = static_cast<std::uint8_t>(value >> 8);
    *next++ = static_cast<std::uint8_t>(value);
  };
  const auto source = octets_of(flow.remote.address);
  *next++ = version_2_proxy;
  *next++ = flow.remote.address.is_v4() ? tcp_over_ipv4 : tcp_over_ipv6;
  put_16(2 * source.size() + 4);
  next = std::ranges::copy(source, next).out;
  next = std::ranges::copy(octets_of(flow.local.address), next).out;
  put_16(flow.remote.port);
  put_16(flow.local.port);
  return {room.data(), next};
}

}  // namespace syngate::apps
