// Byte-exact transfers of a pattern in which every position differs, so that a lost, repeated or
// moved byte shows.
#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <iosfwd>
#include <string>

#include "net/socket.hpp"

namespace syngate::net {

/// `size` bytes of the pattern, starting at `offset`.
std::string pattern(std::size_t size, std::size_t offset = 0);

enum class Ending : std::uint8_t { orderly, reset, timed_out, wrong_byte };

struct Transfer {
  std::size_t bytes = 0;  ///< Received and right.
  Ending ending = Ending::orderly;

  friend bool operator==(const Transfer&, const Transfer&) = default;
};

std::ostream& operator<<(std::ostream& out, const Transfer& transfer);

/// For EXPECT_EQ(echo_pattern(socket, size), whole(size)).
inline Transfer whole(std::size_t size) { return {size, Ending::orderly}; }

/// Told the count of bytes received so far, after each read.
using Progress = std::function<void(std::size_t)>;

/// Sends `size` bytes and the end of the stream.
void send_pattern(const Socket& socket, std::size_t size);
/// Reads and checks until the stream ends in any way.
Transfer receive_pattern(const Socket& socket, const Progress& progress = {});
/// Does both at once, against an echo or a peer that does the same.
Transfer echo_pattern(const Socket& socket, std::size_t size, const Progress& progress = {});

}  // namespace syngate::net
