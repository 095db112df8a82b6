// Segments as short lines of text, in the manner of tcpdump.
//
//   S 0                              a SYN
//   . 1:1001 ack 1                   1,000 bytes; the dot is the ACK flag
//   F. 1001 ack 21 sack 41:61 1:11   a FIN with two SACK blocks
//
// The flags are S, F, R, E (ECE), W (CWR) and the dot, or "-" for none. PSH is not shown.
// Numbers count from each side's SYN.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "frames/frames.hpp"

namespace syngate::sim {

struct Range {
  std::int64_t begin = 0;
  std::int64_t end = 0;

  friend bool operator==(const Range&, const Range&) = default;
};

struct Line {
  std::uint8_t flags = 0;
  Range data;  ///< `begin` is the sequence number, and the length is the payload's.
  std::int64_t ack = 0;
  std::vector<Range> sack;

  // Only read, never written: "win N", "val N", "ecr N", "nots", and "ect" or "ce".
  std::optional<std::uint16_t> window;
  std::optional<std::uint32_t> timestamp;
  std::optional<std::uint32_t> echo;
  bool without_timestamps = false;
  std::uint8_t ecn = 0;
};

/// Throws std::invalid_argument for text that does not follow the notation.
Line read_line(std::string_view text);
std::string to_string(const Line& line);
/// The line ". BEGIN:END ack ACK".
std::string data(std::int64_t begin, std::int64_t end, std::int64_t ack = 1);
/// `own_start` and `peer_start` are the initial sequence numbers of its sender and receiver.
Line line_of(const frames::Segment& segment, std::uint32_t own_start, std::uint32_t peer_start);

/// The bodies of every option of a kind, up to the first broken length.
std::vector<frames::Buffer> find_options(frames::View options, std::uint8_t kind);
/// The body of the first MPTCP option of a subtype.
std::optional<frames::Buffer> find_mptcp(frames::View options, unsigned subtype);

}  // namespace syngate::sim
