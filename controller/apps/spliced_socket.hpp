// The kernel socket of a Splice: what its two directions share.
#pragma once

#include <sys/uio.h>

#include <array>

#include "syngate/stream.hpp"
#include "sys/fd.hpp"

namespace syngate::apps {

/// Pieces of memory in the form that sendmsg() and recvmsg() take.
class IoVector {
 public:
  /// Of a stream. There is room for one more, a preamble.
  static constexpr std::size_t max_pieces = 64;

  void add(Bytes piece);
  [[nodiscard]] std::size_t bytes() const { return bytes_; }

 private:
  friend class SplicedSocket;

  std::array<iovec, max_pieces + 1> pieces_;
  std::size_t count_ = 0;
  std::size_t bytes_ = 0;
};

class SplicedSocket {
 public:
  void attach(sys::Fd socket) { fd_ = std::move(socket); }
  [[nodiscard]] int fd() const { return fd_.get(); }

  /// As sendmsg() and recvmsg().
  ssize_t send(IoVector& data);
  ssize_t receive(IoVector& room);

  /// Whether a byte has passed in either direction.
  [[nodiscard]] bool used() const { return used_; }
  /// Whether the handshake has ended. May ask the kernel.
  [[nodiscard]] bool connected() const;
  /// Whether both directions are closed. Asks the kernel.
  [[nodiscard]] bool hung_up() const;
  /// Bytes that were written and that the socket's peer has not taken. Asks the kernel.
  [[nodiscard]] std::size_t queued() const;
  /// Fetches and clears SO_ERROR.
  [[nodiscard]] int take_pending_error() const;

  /// The errno of the first failure, or 0. The kernel reports a failure only once.
  [[nodiscard]] int error() const { return error_; }
  [[nodiscard]] bool failed() const { return error_ != 0; }
  void fail(int code) {
    if (!failed()) error_ = code;
  }

 private:
  sys::Fd fd_;
  int error_ = 0;
  bool used_ = false;
};

}  // namespace syngate::apps
