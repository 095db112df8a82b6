// Addresses, flows and policies in the gate's form.
#pragma once

#include <arpa/inet.h>

#include <array>
#include <cstring>

#include "syngate/abi/flow.h"
#include "syngate/abi/service.h"
#include "syngate/address.hpp"
#include "syngate/options.hpp"
#include "wire/link_header.hpp"
#include "wire/options.hpp"

namespace syngate::dataplane {

inline std::array<__u64, 2> words_of(const Address& address) {
  std::array<__u64, 2> words{};
  std::memcpy(words.data(), address.bytes.data(), sizeof words);
  return words;
}

/// An IPv4 address in network order.
inline __u32 v4_word_of(const Address& address) {
  return static_cast<__u32>(words_of(address)[1] >> 32);
}

inline __u64 word_of(const wire::Mac& mac) {
  __u64 word = 0;
  std::memcpy(&word, mac.data(), mac.size());
  return word;
}

inline sg_flow to_gate(const Flow& flow) {
  const __u32 ports = htons(flow.remote.port) | __u32{htons(flow.local.port)} << 16;
  const Address& remote = flow.remote.address;
  const Address& local = flow.local.address;
  if (local.is_v4()) return {{v4_word_of(remote) | __u64{v4_word_of(local)} << 32}, ports, 0};
  const auto source = words_of(remote);
  const auto destination = words_of(local);
  return {{source[0], source[1], destination[0], destination[1]}, ports, 1};
}

inline sg_uto_policy to_gate(const UtoPolicy& policy) {
  wire::OptionWriter option;
  wire::write_user_timeout(option, policy.advertise);
  return {
      .advertise = static_cast<__u32>(policy.advertise.count()),
      .lower_limit = static_cast<__u32>(policy.min.count()),
      .upper_limit = static_cast<__u32>(policy.max.count()),
      .field = htons(wire::load16(&option.padded()[2])),
      .changeable = policy.changeable,
  };
}

inline Flow from_gate(const sg_flow& flow) {
  const auto* const bytes = reinterpret_cast<const std::uint8_t*>(flow.addresses);
  const bool v6 = flow.v6 != 0;
  return {
      {v6 ? Address::v6(bytes + 16) : Address::v4(bytes + 4),
       ntohs(static_cast<std::uint16_t>(flow.ports >> 16))},
      {v6 ? Address::v6(bytes) : Address::v4(bytes), ntohs(static_cast<std::uint16_t>(flow.ports))},
  };
}

}  // namespace syngate::dataplane
