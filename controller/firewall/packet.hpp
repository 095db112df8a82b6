// A segment of some client's connection to one local endpoint, as far as it can be known.
#pragma once

#include <optional>

#include "firewall/ruleset.hpp"
#include "syngate/address.hpp"

namespace syngate::firewall {

struct Device {
  std::string name;
  int index = 0;

  friend bool operator==(const Device&, const Device&) = default;
};

struct Packet {
  bool ipv6 = false;
  bool outgoing = false;
  std::optional<Address> address;  ///< The local one. None: any.
  std::uint16_t port = 0;
  const Device* device = nullptr;  ///< Null: any.
  std::uint8_t tcp_flags = 0;
  std::uint32_t ct_state = 0;  ///< One of nftables' bits. 0 before conntrack has run.
};

/// A set of the four ways in which a condition can come out for two packets.
class Outcomes {
 public:
  static Outcomes only(bool first, bool second) { return Outcomes(bit(first, second)); }
  static Outcomes none() { return Outcomes(0); }

  [[nodiscard]] bool has(bool first, bool second) const {
    return (bits_ & bit(first, second)) != 0;
  }
  void add(bool first, bool second) { bits_ |= bit(first, second); }
  /// Of both conditions holding, if they are independent.
  [[nodiscard]] Outcomes both(Outcomes other) const;

  friend bool operator==(Outcomes, Outcomes) = default;

 private:
  explicit Outcomes(unsigned bits) : bits_(bits) {}
  static unsigned bit(bool first, bool second) {
    return 1U << ((first ? 1 : 0) + (second ? 2 : 0));
  }

  unsigned bits_;
};

/// How a match can come out for two packets of one connection. Packets with equal flags count as
/// one segment. Reading a set may throw sys::Error.
Outcomes evaluate(const Match& match, const Packet& first, const Packet& second);

}  // namespace syngate::firewall
