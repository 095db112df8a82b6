// One direction of a Splice: from the kernel socket to the stream's send buffer.
//
//   open ------------- end of file, or EPIPE ------------> ended       the stream gets a FIN
//     `--- any other error ---> draining --- all read ---> truncated   the stream gets a reset
#pragma once

#include "apps/spliced_socket.hpp"

namespace syngate::apps {

class SocketReader {
 public:
  struct Result {
    std::size_t bytes = 0;
    bool yielded = false;  ///< It has used up its share of the turn, and has more to read.
  };

  void on_readable() { readable_ = true; }
  /// The end or urgent data is ahead, so a short read no longer shows that the socket is empty.
  void on_ending() { read_until_blocked_ = true; }
  /// The socket has failed, in either direction.
  void on_error(int code);
  /// Reads until the socket is empty or the stream is full, and records a failure in `from`.
  /// With `hangup_is_reset`, an end of file on a socket that has hung up counts as ECONNRESET.
  Result copy(SplicedSocket& from, Stream& to, bool hangup_is_reset);

  /// Nothing more can be read.
  [[nodiscard]] bool ended() const { return state_ == State::ended || state_ == State::truncated; }
  /// What was read is not known to be complete.
  [[nodiscard]] bool cut() const { return state_ == State::draining || state_ == State::truncated; }

 private:
  enum class State : std::uint8_t { open, draining, ended, truncated };

  static constexpr std::uint32_t min_read = 4096;

  void end(SplicedSocket& from, Stream& to, int error);

  std::uint32_t read_size_ = min_read;
  State state_ = State::open;
  bool readable_ = false;
  bool read_until_blocked_ = false;
};

}  // namespace syngate::apps
