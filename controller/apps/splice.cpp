#include "apps/splice.hpp"

#include <linux/sockios.h>
#include <poll.h>
#include <sys/ioctl.h>
#include <sys/uio.h>

#include <algorithm>
#include <array>

#include "apps/socket_options.hpp"

namespace syngate::apps {
namespace {

using namespace std::chrono_literals;

constexpr std::size_t max_pieces = 64;
/// Also the share of one turn, so that the bytes are sent while they are still in the cache, and
/// other connections do not wait behind megabytes.
constexpr std::uint32_t largest_read = 256 * 1024;
/// A reset waits for the bytes ahead of it, but not for a reader that takes none for this long.
constexpr Duration flush_patience = 2s;
constexpr Duration flush_poll = 10ms;

/// Pieces of memory in the form that sendmsg() and recvmsg() take.
class Scatter {
 public:
  void add(Bytes piece) {
    vectors_[count_++] = {const_cast<std::uint8_t*>(piece.data()), piece.size()};
    size_ += piece.size();
  }
  [[nodiscard]] std::size_t size() const { return size_; }

  ssize_t send(int socket, int flags) {
    if (count_ == 1) return ::send(socket, vectors_[0].iov_base, size_, flags);
    const msghdr message{.msg_iov = vectors_.data(), .msg_iovlen = count_};
    return sendmsg(socket, &message, flags);
  }
  ssize_t receive(int socket) {
    if (count_ == 1) return recv(socket, vectors_[0].iov_base, size_, 0);
    msghdr message{.msg_iov = vectors_.data(), .msg_iovlen = count_};
    return recvmsg(socket, &message, 0);
  }

 private:
  std::array<iovec, max_pieces + 1> vectors_;
  std::size_t count_ = 0;
  std::size_t size_ = 0;
};

}  // namespace

Splice::Splice(const Context& context, StreamPtr stream, Duration idle_timeout)
    : StreamSession(context, std::move(stream), idle_timeout),
      watch_(context.loop, [this](unsigned events) { on_socket(events); }),
      resume_(context.loop, [this] { advance(); }) {}

void Splice::attach(sys::Fd socket, Bytes preamble) {
  socket_ = std::move(socket);
  preamble_ = preamble;
}

bool Splice::socket_connected() {
  sockaddr_storage peer;
  socklen_t size = sizeof peer;
  return socket_used_ || getpeername(socket(), reinterpret_cast<sockaddr*>(&peer), &size) == 0;
}

void Splice::on_socket(unsigned events) {
  readable_ |= (events & Watch::readable) != 0;
  writable_ |= (events & Watch::writable) != 0;
  read_until_blocked_ |= (events & Watch::ending) != 0;
  if ((events & Watch::ending) != 0 && caller_is_gone()) return end(Ending::socket_cut);
  if ((events & Watch::failed) != 0) {
    int code = 0;
    socklen_t size = sizeof code;
    getsockopt(socket(), SOL_SOCKET, SO_ERROR, &code, &size);
    if (code != 0) note_socket_error(code);
  }
  advance();
}

/// A Unix socket has no reset. But a caller that waits for the delivery only half-closes, so both
/// directions closing before the stream's end means that it has died.
bool Splice::caller_is_gone() const {
  pollfd state{.fd = socket()};
  return await_delivery_ && !stream_end_passed_ && poll(&state, 1, 0) == 1 &&
         (state.revents & POLLHUP) != 0;
}

void Splice::advance() {
  if (socket_error_ == 0) write_socket();
  if (stream().error() != StreamError::none) return pass_on_stream_cut();
  read_socket();
  if (socket_error_ == 0) pass_on_stream_end();
  if (socket_ended_ && stream_end_passed_ && socket_error_ == 0) {
    if (!await_delivery_ || stream().delivered()) end(Ending::orderly);
  } else if (keep_watching() && socket_error_ != 0) {
    pass_on_socket_cut();
  }
}

void Splice::write_socket() {
  while (writable_ && (stream().readable() > 0 || !preamble_.empty())) {
    std::array<Bytes, max_pieces> pieces;
    Scatter data;
    if (!preamble_.empty()) data.add(preamble_);
    for (const Bytes piece : std::span(pieces).first(stream().peek(pieces))) data.add(piece);

    // Nagle's algorithm never holds back a first write, and many connections have no second.
    if (writes_ == 1) tune_tcp(socket(), TCP_NODELAY, 1);
    if (writes_ < 2) ++writes_;
    const auto result = data.send(socket(), MSG_NOSIGNAL);
    if (result < 0) {
      writable_ = false;
      if (errno != EAGAIN) note_socket_error(errno);
      return;
    }
    const auto sent = static_cast<std::size_t>(result);
    const auto of_preamble = std::min(sent, preamble_.size());
    preamble_ = preamble_.subspan(of_preamble);
    stream().consume(sent - of_preamble);
    count(Counter::relay_bytes_to_socket, sent - of_preamble);
    socket_used_ = true;
    touch();
  }
}

void Splice::pass_on_stream_end() {
  if (stream_end_passed_ || !preamble_.empty() || !stream().at_end()) return;
  // shutdown() would abandon a handshake in progress.
  if (!socket_ended_ && !socket_connected()) {
    writable_ = false;
    return;
  }
  set_reset_on_close(socket(), false);
  const bool closing_now = socket_ended_ && !await_delivery_;
  if (!closing_now) ::shutdown(socket(), SHUT_WR);
  stream_end_passed_ = true;
}

void Splice::read_socket() {
  if (resume_.running()) return;
  for (std::size_t taken = 0; readable_ && !socket_ended_;) {
    if (taken >= largest_read - smallest_read) return resume_.start(Duration::zero());
    std::array<MutableBytes, max_pieces> pieces;
    Scatter room;
    for (const Bytes piece : std::span(pieces).first(stream().prepare(pieces, read_size_))) {
      room.add(piece);
    }
    if (room.size() == 0) return;

    const auto result = room.receive(socket());
    const int code = errno;
    const auto received = static_cast<std::size_t>(std::max<ssize_t>(result, 0));
    stream().commit(received);
    taken += received;
    if (result > 0) {
      count(Counter::relay_bytes_from_socket, received);
      socket_used_ = true;
      touch();
      // Refilling the stream hides the progress from end_when_flushed().
      if (socket_cut_) last_flush_progress_ = loop().now();
      readable_ = received == room.size() || read_until_blocked_;
      const auto fitting = static_cast<std::uint32_t>(received * 4);
      read_size_ = std::clamp(std::max(fitting, read_size_ / 2), smallest_read, largest_read);
    } else if (result < 0 && code == EAGAIN) {
      readable_ = false;
    } else {
      if (result < 0) note_socket_error(code);
      if (result == 0 && caller_is_gone()) note_socket_error(ECONNRESET);
      socket_ended_ = true;
      if (!socket_cut_) stream().shutdown();
    }
  }
}

/// The kernel reports a failure once, and reads after that look like an orderly end. EPIPE is the
/// one failure that says that the peer did end in order first.
void Splice::note_socket_error(int code) {
  if (socket_error_ == 0) socket_error_ = code;
  socket_cut_ |= code != EPIPE && !socket_ended_;
  readable_ = read_until_blocked_ = true;
}

/// Asks about writability only once it has been lacking, which spares most connections a wake-up.
/// False if the session has ended.
bool Splice::keep_watching() {
  if (socket_error_ != 0 || (watch_.running() && (writable_ || watching_writable_))) return true;
  watching_writable_ = !writable_;
  if (watch_.start(socket(), Watch::readable | (writable_ ? 0U : Watch::writable))) return true;
  socket_error_ = errno;
  end(Ending::socket_cut);
  return false;
}

void Splice::pass_on_stream_cut() {
  if (socket_error_ != 0 || stream().error() == StreamError::aborted) {
    return end(Ending::stream_cut);
  }
  int queued = 0;
  if (socket_used_) ioctl(socket(), SIOCOUTQ, &queued);
  if (!keep_watching()) return;
  end_when_flushed(stream().readable() + static_cast<std::size_t>(queued), Ending::stream_cut);
}

void Splice::pass_on_socket_cut() {
  stream().consume(stream().readable());
  if (socket_cut_) {
    end_when_flushed(stream().unacknowledged() + (socket_ended_ ? 0 : 1), Ending::socket_cut);
  } else if (stream().delivered()) {
    // The socket's own bytes were complete, so they had as long as the peer needed.
    end(Ending::socket_cut);
  }
}

void Splice::end_when_flushed(std::size_t unflushed, Ending ending) {
  if (std::exchange(unflushed_, unflushed) != unflushed) last_flush_progress_ = loop().now();
  if (unflushed == 0 || loop().now() - last_flush_progress_ >= flush_patience) return end(ending);
  if (!resume_.running()) resume_.start(flush_poll);
}

void Splice::end(Ending ending) {
  on_end(ending);
  if (ending != Ending::orderly) {
    if (stream_end_passed_) set_reset_on_close(socket(), true);
    stream().abort();
  }
  finish();
}

}  // namespace syngate::apps
