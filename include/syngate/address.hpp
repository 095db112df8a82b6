// IP addresses and endpoints of both families.
#pragma once

#include <array>
#include <compare>
#include <cstdint>
#include <cstring>
#include <optional>
#include <string>
#include <string_view>

namespace syngate {

/// An IPv6 address, or an IPv4 address in its mapped form (::ffff:a.b.c.d).
struct Address {
  std::array<std::uint8_t, 16> bytes{};

  /// From four bytes in network order.
  static Address v4(const void* octets) {
    Address address{{0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0xff, 0xff}};
    std::memcpy(&address.bytes[12], octets, 4);
    return address;
  }
  /// From sixteen bytes in network order.
  static Address v6(const void* octets) {
    Address address;
    std::memcpy(address.bytes.data(), octets, 16);
    return address;
  }
  /// From "192.0.2.1" or "2001:db8::1".
  static std::optional<Address> parse(std::string_view text);

  [[nodiscard]] bool is_v4() const {
    return std::memcmp(bytes.data(), "\0\0\0\0\0\0\0\0\0\0\xff\xff", 12) == 0;
  }
  [[nodiscard]] std::string to_string() const;

  friend bool operator==(const Address& a, const Address& b) {
    return std::memcmp(a.bytes.data(), b.bytes.data(), 16) == 0;
  }
  friend auto operator<=>(const Address&, const Address&) = default;
};

struct Endpoint {
  Address address;
  std::uint16_t port = 0;

  /// From "192.0.2.1:443" or "[2001:db8::1]:443".
  static std::optional<Endpoint> parse(std::string_view text);
  [[nodiscard]] std::string to_string() const;

  friend bool operator==(const Endpoint&, const Endpoint&) = default;
  friend auto operator<=>(const Endpoint&, const Endpoint&) = default;
};

/// The two ends of one TCP connection, as seen from this host.
struct Flow {
  Endpoint local;
  Endpoint remote;

  friend bool operator==(const Flow&, const Flow&) = default;
  friend auto operator<=>(const Flow&, const Flow&) = default;
};

}  // namespace syngate
