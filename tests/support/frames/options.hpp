// TCP options as bytes. join() puts them together.
#pragma once

#include <optional>

#include "frames/bytes.hpp"

namespace syngate::frames::option {

enum Kind : std::uint8_t {
  kind_mss = 2,
  kind_scale = 3,
  kind_sack = 4,
  kind_timestamps = 8,
  kind_uto = 28,
  kind_mptcp = 30,
  kind_fastopen = 34,
  kind_experiment = 254,
};

/// Any option: the kind, the length and `body`.
Buffer raw(std::uint8_t kind, const Buffer& body);

inline Buffer end(std::size_t count = 1) { return Buffer(count, 0); }
inline Buffer nop(std::size_t count = 1) { return Buffer(count, 1); }
inline Buffer mss(std::uint16_t size) { return raw(kind_mss, number(size, 2)); }
inline Buffer scale(std::uint8_t shift) { return raw(kind_scale, {shift}); }
inline Buffer sack() { return raw(kind_sack, {}); }
Buffer timestamps(std::uint32_t value, std::uint32_t echo = 0);
inline Buffer uto(std::uint16_t field) { return raw(kind_uto, number(field, 2)); }
/// An empty cookie asks for one.
inline Buffer fastopen(const Buffer& cookie = {}) { return raw(kind_fastopen, cookie); }
Buffer experimental_fastopen(const Buffer& cookie = {});

/// A SYN's MP_CAPABLE.
Buffer mp_capable(std::uint8_t version = 1, std::uint8_t flags = 0x01);
/// A third ACK's, or with `data_length` a first data segment's.
Buffer mp_keys(std::uint64_t sender, std::uint64_t receiver,
               std::optional<std::uint16_t> data_length = std::nullopt);
Buffer mp_join(std::uint32_t token, std::uint32_t nonce = 1);
/// A DSS option with a 64-bit mapping and no DATA_ACK.
Buffer dss(std::uint64_t data_seq, std::uint32_t subflow_seq, std::uint16_t length);

// The SYNs of real systems.
Buffer linux_syn(std::uint16_t size = 1460, std::uint32_t time = 1000);
Buffer windows_syn(std::uint16_t size = 1460);
Buffer macos_syn(std::uint16_t size = 1460, std::uint32_t time = 1000);
Buffer freebsd_syn(std::uint16_t size = 1460, std::uint32_t time = 1000);

/// The kinds in order, without padding. Throws on a broken length, as does find().
Buffer kinds(View options);
/// The body of the first option of a kind.
std::optional<Buffer> find(View options, std::uint8_t kind);

}  // namespace syngate::frames::option
