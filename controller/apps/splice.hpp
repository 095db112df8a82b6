// Carries bytes both ways between an engine stream and a kernel socket.
//
// No byte is held here: the socket reads into the stream's send buffer and writes from its receive
// buffer, so a side that does not read closes the other's window. An orderly end is passed on as a
// half-close. A failure is passed on as a reset, after the bytes that came before it.
#pragma once

#include "apps/stream_session.hpp"
#include "sys/fd.hpp"

namespace syngate::apps {

class Splice : public StreamSession {
 protected:
  enum class Ending : std::uint8_t { orderly, stream_cut, socket_cut, idle };

  Splice(const Context& context, StreamPtr stream, Duration idle_timeout);

  /// Takes a non-blocking socket that resets on close, and that may still be connecting.
  /// `preamble` goes out ahead of the stream's bytes, and must outlive the session.
  void attach(sys::Fd socket, Bytes preamble = {});
  /// Makes an orderly ending wait until the peer has acknowledged everything.
  void await_delivery() { await_delivery_ = true; }
  /// Called once, before the socket is closed.
  virtual void on_end(Ending ending) = 0;

  void advance() override;
  [[nodiscard]] int socket() const { return socket_.get(); }
  /// Whether the socket's handshake has ended. May ask the kernel.
  bool socket_connected();
  /// Whether a byte has passed through the socket.
  [[nodiscard]] bool socket_used() const { return socket_used_; }
  /// The errno of the socket's first failure, or 0.
  [[nodiscard]] int socket_error() const { return socket_error_; }

 private:
  void on_socket(unsigned events);
  void on_idle() override { end(Ending::idle); }
  [[nodiscard]] bool caller_is_gone() const;
  void write_socket();
  void pass_on_stream_end();
  void read_socket();
  void note_socket_error(int code);
  bool keep_watching();
  void pass_on_stream_cut();
  void pass_on_socket_cut();
  void end_when_flushed(std::size_t unflushed, Ending ending);
  void end(Ending ending);

  static constexpr std::uint32_t smallest_read = 4096;

  sys::Fd socket_;
  Watch watch_;
  Timer resume_;
  Bytes preamble_;
  Loop::Time last_flush_progress_;
  std::size_t unflushed_ = 0;
  std::uint32_t read_size_ = smallest_read;
  int socket_error_ = 0;
  std::uint8_t writes_ = 0;  ///< Counts to 2.
  bool readable_ = false;
  bool writable_ = true;
  bool watching_writable_ = false;
  bool read_until_blocked_ = false;
  bool socket_used_ = false;
  bool socket_ended_ = false;  ///< Nothing more can be read from it.
  bool socket_cut_ = false;    ///< What was read from it is not known to be complete.
  bool stream_end_passed_ = false;
  bool await_delivery_ = false;
};

}  // namespace syngate::apps
