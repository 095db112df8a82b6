// Numbers of the layers below TCP.
#pragma once

#include <cstddef>
#include <cstdint>

namespace syngate::wire {

inline constexpr std::uint16_t ether_ipv4 = 0x0800;
inline constexpr std::uint16_t ether_ipv6 = 0x86dd;
inline constexpr std::uint16_t ether_vlan = 0x8100;
inline constexpr std::uint16_t ether_service_vlan = 0x88a8;

inline constexpr std::uint8_t protocol_icmp = 1;
inline constexpr std::uint8_t protocol_tcp = 6;
inline constexpr std::uint8_t protocol_icmpv6 = 58;

inline constexpr std::size_t ipv4_header_size = 20;
inline constexpr std::size_t ipv6_header_size = 40;
inline constexpr std::size_t tcp_header_size = 20;

}  // namespace syngate::wire
