// What one segment tells a sender.
#pragma once

#include <array>
#include <optional>
#include <span>

#include "tcp/scoreboard.hpp"
#include "wire/options.hpp"

namespace syngate::tcp {

struct Acknowledgment {
  /// Takes the SACK blocks that lie within what was sent, and tells a D-SACK from the others.
  void read_sack(const wire::Options& options, wire::Seq iss, Position snd_nxt) {
    for (std::size_t index = 0; index < options.sack_count(); ++index) {
      const auto [first, last] = options.sack_block(index);
      const SeqRange block{to_position(first, iss, number), to_position(last, iss, number)};
      if (block.size() > 0 && block.begin >= first_position && block.end <= snd_nxt) {
        SYNGATE_CHECK(sack_count < sack.size());
        sack[sack_count++] = block;
      }
    }
    // RFC 2883 section 5.
    if (sack_count > 0 && (sack[0].end <= number || (sack_count > 1 && sack[1].covers(sack[0])))) {
      dsack = sack[0];
    }
  }
  /// The SACK blocks without the D-SACK.
  [[nodiscard]] std::span<const SeqRange> blocks() const {
    return std::span(sack).first(sack_count).subspan(dsack ? 1 : 0);
  }

  Position number;  ///< SEG.ACK.
  std::array<SeqRange, max_sack_blocks> sack;
  std::size_t sack_count = 0;
  std::optional<SeqRange> dsack;
  std::optional<Instant> echoed;  ///< When the echoed timestamp was sent, in whole ms.
  bool stamped = false;           ///< It has a timestamp, usable or not.
  bool bare = false;              ///< No data and no window change (RFC 5681 section 2).
  bool ece = false;
};

}  // namespace syngate::tcp
