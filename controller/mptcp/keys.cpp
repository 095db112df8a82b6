#include "mptcp/keys.hpp"

#include <openssl/crypto.h>
#include <openssl/evp.h>
#include <openssl/hmac.h>

#include <algorithm>
#include <stdexcept>

#include "wire/prefix.hpp"

namespace syngate::mptcp {
namespace {

// Fetched once: OpenSSL otherwise looks the algorithm up, under a lock, for each digest.
const EVP_MD* sha256() {
  static const EVP_MD* const algorithm = EVP_MD_fetch(nullptr, "SHA256", nullptr);
  return algorithm;
}

void require_digest(bool done) {
  if (!done) throw std::runtime_error("OpenSSL could not compute SHA-256, which MPTCP needs");
}

Digest hmac(const SessionKey& sender, const SessionKey& receiver, Bytes message) {
  std::array<std::uint8_t, 16> key{};
  wire::store(key.data(), sender.value);
  wire::store(&key[8], receiver.value);
  Digest digest{};
  require_digest(HMAC(sha256(), key.data(), key.size(), message.data(), message.size(),
                      digest.data(), nullptr) != nullptr);
  return digest;
}

}  // namespace

SessionKey::SessionKey(std::uint64_t key) : value(key) {
  std::array<std::uint8_t, 8> bytes{};
  wire::store(bytes.data(), key);
  Digest digest{};
  require_digest(EVP_Digest(bytes.data(), 8, digest.data(), nullptr, sha256(), nullptr) == 1);
  token = wire::load32(digest.data());
  first = {wire::load64(&digest[24]) + 1};
}

Digest join_hmac(const SessionKey& sender, const SessionKey& receiver, std::uint32_t sender_nonce,
                 std::uint32_t receiver_nonce) {
  std::array<std::uint8_t, 8> message{};
  wire::store(message.data(), sender_nonce);
  wire::store(&message[4], receiver_nonce);
  return hmac(sender, receiver, message);
}

bool begins_with(const Digest& digest, Bytes proof) {
  return CRYPTO_memcmp(digest.data(), proof.data(), proof.size()) == 0;
}

std::uint64_t address_hmac(const SessionKey& sender, const SessionKey& receiver,
                           const wire::AddAddress& option) {
  const auto& [address, port] = option.endpoint;
  const Bytes octets = octets_of(address);
  std::array<std::uint8_t, 19> message{option.id};
  wire::store(std::ranges::copy(octets, &message[1]).out, port);
  return wire::load64(&hmac(sender, receiver, Bytes(message).first(octets.size() + 3))[24]);
}

}  // namespace syngate::mptcp
