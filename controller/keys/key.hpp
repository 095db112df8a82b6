// Secrets and keys: their spelling, and how one comes from the other.
#pragma once

#include <array>
#include <cstdint>
#include <span>
#include <string>
#include <string_view>
#include <vector>

namespace syngate::keys {

using Secret = std::array<std::uint8_t, 32>;
/// A SipHash key, in the order of its bytes in memory.
using Key = std::array<std::uint8_t, 16>;

/// HKDF-SHA256 with the salt "syngate v1" and the info "PURPOSE EPOCH", the epoch in decimal.
/// Nodes of different versions share keys, so this must never change.
Key derive(const Secret& secret, std::string_view purpose, std::int64_t epoch);

/// Tells keys apart without showing them: the first 8 bytes of a SHA-256, in hex.
std::string fingerprint(std::span<const std::uint8_t> bytes);

std::string to_hex(std::span<const std::uint8_t> bytes);

/// As in net.ipv4.tcp_fastopen_key: four little-endian words, "00112233-44556677-...".
std::string format_key(const Key& key);

// The parsers throw config::Error, whose text never repeats the input.

/// "PRIMARY" or "PRIMARY,BACKUP", in any of the encodings that a file may have.
std::vector<Key> parse_keys(std::string_view bytes);
/// A secret file's bytes: 64 hex digits. Blank lines and lines that start with # are skipped.
Secret parse_secret(std::string_view bytes);

/// Throws config::Error, whose text starts with the path.
Secret load_secret(const std::string& path);

}  // namespace syngate::keys
