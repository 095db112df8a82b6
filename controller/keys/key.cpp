#include "keys/key.hpp"

#include <fmt/core.h>
#include <openssl/core_names.h>
#include <openssl/kdf.h>
#include <openssl/params.h>
#include <openssl/sha.h>

#include <algorithm>
#include <charconv>
#include <memory>

#include "config/config.hpp"
#include "config/text.hpp"
#include "sys/error.hpp"
#include "sys/file.hpp"

namespace syngate::keys {
namespace {

constexpr std::size_t largest_secret_file = 4096;

template <class Number>
bool read_hex(std::string_view digits, Number& number) {
  const auto [end, error] = std::from_chars(digits.begin(), digits.end(), number, 16);
  return error == std::errc{} && end == digits.end() && digits.size() <= 2 * sizeof number;
}

Key parse_key(std::string_view text) {
  Key key{};
  bool right = std::ranges::count(text, '-') == 3;
  for (std::size_t at = 0; right && at < key.size(); at += 4) {
    // Linux takes shorter words too, but here one would be a key that was cut while copying.
    const std::string_view digits = config::next_field(text, '-');
    std::uint32_t word = 0;
    right = digits.size() == 8 && read_hex(digits, word);
    for (std::size_t i = 0; i < 4; ++i) key[at + i] = static_cast<std::uint8_t>(word >> 8 * i);
  }
  if (!right) {
    throw config::Error(
        "a key is four groups of 8 hex digits with dashes between, as in "
        "net.ipv4.tcp_fastopen_key");
  }
  return key;
}

}  // namespace

Key derive(const Secret& secret, std::string_view purpose, std::int64_t epoch) {
  const std::unique_ptr<EVP_KDF, decltype(&EVP_KDF_free)> hkdf(
      EVP_KDF_fetch(nullptr, OSSL_KDF_NAME_HKDF, nullptr), EVP_KDF_free);
  const std::unique_ptr<EVP_KDF_CTX, decltype(&EVP_KDF_CTX_free)> context(
      EVP_KDF_CTX_new(hkdf.get()), EVP_KDF_CTX_free);
  Secret input = secret;  // OpenSSL's parameters are not const.
  std::string digest = "SHA256";
  std::string salt = "syngate v1";
  std::string info = fmt::format("{} {}", purpose, epoch);
  const std::array parameters = {
      OSSL_PARAM_construct_utf8_string(OSSL_KDF_PARAM_DIGEST, digest.data(), 0),
      OSSL_PARAM_construct_octet_string(OSSL_KDF_PARAM_KEY, input.data(), input.size()),
      OSSL_PARAM_construct_octet_string(OSSL_KDF_PARAM_SALT, salt.data(), salt.size()),
      OSSL_PARAM_construct_octet_string(OSSL_KDF_PARAM_INFO, info.data(), info.size()),
      OSSL_PARAM_construct_end()};
  Key key{};
  if (!context || EVP_KDF_derive(context.get(), key.data(), key.size(), parameters.data()) != 1) {
    throw sys::Error("derive a key", "OpenSSL has no HKDF with SHA-256", "Check openssl.cnf.");
  }
  return key;
}

std::string fingerprint(std::span<const std::uint8_t> bytes) {
  std::array<std::uint8_t, SHA256_DIGEST_LENGTH> digest{};
  SHA256(bytes.data(), bytes.size(), digest.data());
  return to_hex(std::span(digest).first(8));
}

std::string to_hex(std::span<const std::uint8_t> bytes) {
  std::string text;
  for (const std::uint8_t byte : bytes) text += fmt::format("{:02x}", byte);
  return text;
}

std::string format_key(const Key& key) {
  std::string text;
  for (std::size_t at = 0; at < key.size(); at += 4) {
    text +=
        (at == 0 ? "" : "-") + to_hex(std::array{key[at + 3], key[at + 2], key[at + 1], key[at]});
  }
  return text;
}

std::vector<Key> parse_keys(std::string_view bytes) {
  const std::string decoded = config::decode_text(bytes);
  std::string_view text = config::trim(decoded);
  std::vector<Key> keys = {parse_key(config::next_field(text, ','))};
  if (!text.empty()) keys.push_back(parse_key(config::next_field(text, ',')));
  if (!text.empty()) throw config::Error("there are at most two keys: PRIMARY,BACKUP");
  if (std::ranges::count(keys, Key{}) != 0) {
    throw config::Error("a key of all zeros is what Linux shows when it has none; use a real one");
  }
  return keys;
}

Secret parse_secret(std::string_view bytes) {
  constexpr std::string_view remedy = "a secret is 64 hex digits, as from `openssl rand -hex 32`";
  const std::string decoded = config::decode_text(bytes);
  std::string digits;
  for (std::string_view text = decoded; !text.empty();) {
    const std::string_view line = config::next_field(text, '\n');
    if (!line.starts_with('#')) digits += line;
  }
  if (digits.find_first_not_of("0123456789abcdefABCDEF") != std::string::npos) {
    throw config::Error(fmt::format("has a character that is no hex digit; {}", remedy));
  }
  Secret secret{};
  if (digits.size() != 2 * secret.size()) {
    throw config::Error(fmt::format("has {} digits; {}", digits.size(), remedy));
  }
  for (std::size_t i = 0; i < secret.size(); ++i) {
    read_hex(std::string_view(digits).substr(2 * i, 2), secret[i]);
  }
  return secret;
}

Secret load_secret(const std::string& path) {
  try {
    const auto bytes = sys::read_file(path, largest_secret_file);
    if (!bytes) throw config::Error("the secret file is missing; `openssl rand -hex 32` makes one");
    return parse_secret(*bytes);
  } catch (const config::Error& error) {
    throw config::Error(fmt::format("{}:1: {}", path, error.what()));
  } catch (const sys::Error& error) {
    throw config::Error(fmt::format("{}:1: the secret file cannot be read: {}", path,
                                    sys::errno_text(error.code())));
  }
}

}  // namespace syngate::keys
