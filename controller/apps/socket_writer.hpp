// One direction of a Splice: from the stream's receive buffer to the kernel socket.
//
//   writable <--- epoll / EAGAIN ---> blocked
//       `------ the stream has ended -----`----> ended
#pragma once

#include "apps/spliced_socket.hpp"

namespace syngate::apps {

class SocketWriter {
 public:
  struct Result {
    std::size_t bytes = 0;  ///< Of the stream, without the preamble.
    bool progress = false;
    int error = 0;
  };

  /// `preamble` goes out ahead of the stream's bytes, and must outlive the writer.
  void set_preamble(Bytes preamble) { preamble_ = preamble; }
  void on_writable();
  /// Writes until the stream is empty or the socket is full.
  Result copy(Stream& from, SplicedSocket& to);
  /// Half-closes the socket once the stream has ended and all of it is written. `reader_ended`
  /// says that the other direction has ended, and `closes_next` that close() will send the FIN.
  void pass_on_end(const Stream& from, const SplicedSocket& to, bool reader_ended,
                   bool closes_next);

  [[nodiscard]] bool blocked() const { return state_ == State::blocked; }
  [[nodiscard]] bool ended() const { return state_ == State::ended; }

 private:
  enum class State : std::uint8_t { writable, blocked, ended };

  Bytes preamble_;
  State state_ = State::writable;
  std::uint8_t writes_ = 0;  ///< Counts to 2.
};

}  // namespace syngate::apps
