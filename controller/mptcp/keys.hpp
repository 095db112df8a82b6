// What MPTCP derives from its keys (RFC 8684 3.1, 3.2 and 3.4.1).
#pragma once

#include <array>
#include <cstdint>

#include "wire/mptcp_options.hpp"

namespace syngate::mptcp {

struct SessionKey {
  explicit SessionKey(std::uint64_t key);

  std::uint64_t value;
  std::uint32_t token;
  wire::Dsn first;  ///< The number of the first data byte: the IDSN plus 1.
};

using Digest = std::array<std::uint8_t, 32>;

/// What the owner of `sender` proves in MP_JOIN. The options carry its leading bytes.
Digest join_hmac(const SessionKey& sender, const SessionKey& receiver, std::uint32_t sender_nonce,
                 std::uint32_t receiver_nonce);
/// Compares in constant time.
bool begins_with(const Digest& digest, Bytes proof);

std::uint64_t address_hmac(const SessionKey& sender, const SessionKey& receiver,
                           const wire::AddAddress& option);

}  // namespace syngate::mptcp
