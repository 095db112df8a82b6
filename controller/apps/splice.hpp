// Carries bytes both ways between an engine stream and a kernel socket.
//
// No byte is held here: the socket reads into the stream's send buffer and writes from its receive
// buffer, so a side that does not read closes the other's window. An orderly end is passed on as a
// half-close. A failure is passed on as a reset, after the bytes that came before it.
//
// SocketReader and SocketWriter each own one direction. This class wakes them, and decides how the
// session ends.
#pragma once

#include "apps/socket_reader.hpp"
#include "apps/socket_writer.hpp"
#include "apps/stream_session.hpp"

namespace syngate::apps {

/// Makes a reset wait for the bytes ahead of it, as long as their reader makes progress.
class Linger {
 public:
  void on_progress(Loop::Time now) { progress_at_ = now; }
  /// True once nothing is left, or `unflushed` has not changed for two seconds.
  bool over(std::size_t unflushed, Loop::Time now);

 private:
  Loop::Time progress_at_;
  std::size_t unflushed_ = 0;
};

class Splice : public StreamSession {
 protected:
  enum class Ending : std::uint8_t { orderly, stream_cut, socket_cut, idle };

  Splice(const WorkerContext& context, StreamPtr stream, Duration idle_timeout);

  /// Takes a non-blocking socket that resets on close, and that may still be connecting.
  /// `preamble` goes out ahead of the stream's bytes, and must outlive the session.
  void attach(sys::Fd socket, Bytes preamble = {});
  /// Makes an orderly ending wait until the peer has acknowledged everything.
  void await_delivery() { await_delivery_ = true; }
  /// Called once, before the socket is closed.
  virtual void on_end(Ending ending) = 0;

  void advance() override;
  [[nodiscard]] const SplicedSocket& socket() const { return socket_; }

 private:
  void on_socket(unsigned events);
  void on_idle() override { end(Ending::idle); }
  void on_socket_error(int code);
  /// A Unix socket has no reset. But a caller that waits for the delivery only half-closes, so a
  /// hang-up before the stream's end means that the caller has died.
  [[nodiscard]] bool hangup_is_reset() const { return await_delivery_ && !writer_.ended(); }
  void write_socket();
  void read_socket();
  bool keep_watching();
  void pass_on_stream_cut();
  void pass_on_socket_cut();
  void end_when_flushed(std::size_t unflushed, Ending ending);
  void end(Ending ending);

  SplicedSocket socket_;
  SocketWriter writer_;
  SocketReader reader_;
  Linger linger_;
  Watch watch_;
  Timer resume_;
  bool watching_writable_ = false;
  bool await_delivery_ = false;
};

}  // namespace syngate::apps
