// Prefixes and kinds of addresses. Lengths count bits of the 128-bit form: an IPv4 /24 has 120.
#pragma once

#include <algorithm>
#include <bit>
#include <cstdint>
#include <span>

#include "syngate/address.hpp"

namespace syngate {

struct Prefix {
  Address address;
  unsigned length = 128;

  friend bool operator==(const Prefix&, const Prefix&) = default;
};

/// 0.0.0.0/0 or ::/0.
inline Prefix whole_family(bool v4) {
  return v4 ? Prefix{Address::v4("\0\0\0"), 96} : Prefix{{}, 0};
}

/// The 4 or 16 bytes of an address.
inline std::span<const std::uint8_t> octets_of(const Address& address) {
  return std::span(address.bytes).subspan(address.is_v4() ? 12 : 0);
}

inline Address masked(Address address, unsigned length) {
  if (length >= 128) return address;
  address.bytes[length / 8] &= static_cast<std::uint8_t>(0xff00U >> length % 8);
  std::fill(address.bytes.begin() + length / 8 + 1, address.bytes.end(), 0);
  return address;
}

/// What counts as one sender: an IPv4 address, or the /64 that one IPv6 host can use.
inline Address source_of(const Address& address) {
  return address.is_v4() ? address : masked(address, 64);
}

/// The /24 or /48 around an address, which one owner may well have.
inline Prefix network_prefix(const Address& address) {
  const unsigned length = address.is_v4() ? 120 : 48;
  return {masked(address, length), length};
}

inline Address network_of(const Address& address) { return network_prefix(address).address; }

/// How many leading bits two addresses share.
inline unsigned common_prefix(const Address& a, const Address& b) {
  for (unsigned i = 0; i < a.bytes.size(); ++i) {
    const auto difference = static_cast<std::uint8_t>(a.bytes[i] ^ b.bytes[i]);
    if (difference != 0) return 8 * i + static_cast<unsigned>(std::countl_zero(difference));
  }
  return 128;
}

inline bool is_unspecified(const Address& address) {
  return address == masked(address, address.is_v4() ? 96 : 0);
}

inline bool is_loopback(const Address& address) {
  return address.is_v4() ? address.bytes[12] == 127
                         : masked(address, 127) == Address{} && address.bytes[15] == 1;
}

/// 127.0.0.1 or ::1.
inline Address loopback_address(bool v4) {
  Address address = v4 ? Address::v4("\x7f\0\0\0") : Address{};
  address.bytes[15] = 1;
  return address;
}

/// In IPv4 the reserved addresses above the groups count too.
inline bool is_multicast(const Address& address) {
  return address.is_v4() ? address.bytes[12] >= 224 : address.bytes[0] == 0xff;
}

/// In fe80::/10.
inline bool is_link_local(const Address& address) {
  return address.bytes[0] == 0xfe && (address.bytes[1] & 0xc0) == 0x80;
}

}  // namespace syngate
