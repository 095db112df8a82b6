// TCP options, read and written.
#pragma once

#include <array>
#include <chrono>
#include <cstdint>
#include <optional>
#include <span>

#include "wire/mptcp_options.hpp"
#include "wire/option_writer.hpp"
#include "wire/sequence.hpp"

namespace syngate::wire {

struct Timestamps {
  std::uint32_t value = 0;
  std::uint32_t echo = 0;
};

struct SackBlock {
  Seq begin;
  Seq end;
};

/// RFC 7413 4.1.1. An empty cookie asks for one.
struct FastOpenOption {
  std::array<std::uint8_t, 16> bytes{};
  std::uint8_t length = 0;
  bool experimental = false;  ///< Kind 254 with the identifier F989.

  [[nodiscard]] Bytes cookie() const { return {bytes.data(), length}; }
  [[nodiscard]] unsigned size() const { return length + (experimental ? 4U : 2U); }
};

struct Options {
  std::optional<std::uint16_t> mss;
  std::optional<std::uint8_t> window_scale;  ///< At most 14.
  bool sack_permitted = false;
  std::optional<Timestamps> timestamps;
  Bytes sack;  ///< Whole blocks.
  std::optional<FastOpenOption> fastopen;
  std::optional<std::chrono::seconds> user_timeout;  ///< Never zero.
  MptcpSignals mptcp;

  [[nodiscard]] std::size_t sack_count() const { return sack.size() / 8; }
  [[nodiscard]] SackBlock sack_block(std::size_t index) const {
    return {{load32(&sack[8 * index])}, {load32(&sack[8 * index + 4])}};
  }
};

/// An option of unknown kind, or of a wrong length for its kind, is skipped. One whose length is
/// below 2 or runs past the end stops the reading, and the result is then false.
bool parse_options(Bytes bytes, Options& into);

inline constexpr unsigned timestamps_size = 10;
inline constexpr unsigned aligned_timestamps_size = 12;
inline constexpr unsigned user_timeout_size = 4;

void write_mss(OptionWriter& out, std::uint16_t mss);
void write_window_scale(OptionWriter& out, std::uint8_t scale);
void write_sack_permitted(OptionWriter& out);
void write(OptionWriter& out, Timestamps timestamps);
/// The layout that receivers predict (RFC 7323 appendix A).
void write_aligned(OptionWriter& out, Timestamps timestamps);
/// Writes as many of the blocks as fit, and returns that count.
std::size_t write_sack(OptionWriter& out, std::span<const SackBlock> blocks);
void write(OptionWriter& out, const FastOpenOption& option);
/// In seconds where 15 bits hold them, and otherwise in minutes, rounded up. Never zero.
void write_user_timeout(OptionWriter& out, std::chrono::seconds timeout);

}  // namespace syngate::wire
