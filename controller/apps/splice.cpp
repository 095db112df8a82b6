#include "apps/splice.hpp"

#include "apps/socket_options.hpp"

namespace syngate::apps {
namespace {

using namespace std::chrono_literals;

constexpr Duration linger_timeout = 2s;
constexpr Duration linger_poll = 10ms;

}  // namespace

bool Linger::over(std::size_t unflushed, Loop::Time now) {
  if (std::exchange(unflushed_, unflushed) != unflushed) on_progress(now);
  return unflushed == 0 || now - progress_at_ >= linger_timeout;
}

Splice::Splice(const WorkerContext& context, StreamPtr stream, Duration idle_timeout)
    : StreamSession(context, std::move(stream), idle_timeout),
      watch_(context.loop, [this](unsigned events) { on_socket(events); }),
      resume_(context.loop, [this] { advance(); }) {}

void Splice::attach(sys::Fd socket, Bytes preamble) {
  socket_.attach(std::move(socket));
  writer_.set_preamble(preamble);
}

void Splice::on_socket(unsigned events) {
  if ((events & Watch::readable) != 0) reader_.on_readable();
  if ((events & Watch::writable) != 0) writer_.on_writable();
  if ((events & Watch::ending) != 0) {
    reader_.on_ending();
    if (hangup_is_reset() && socket_.hung_up()) return end(Ending::socket_cut);
  }
  if ((events & Watch::failed) != 0) {
    if (const int code = socket_.take_pending_error(); code != 0) on_socket_error(code);
  }
  advance();
}

void Splice::on_socket_error(int code) {
  socket_.fail(code);
  reader_.on_error(code);
}

void Splice::advance() {
  if (!socket_.failed()) write_socket();
  if (stream().error() != StreamError::none) return pass_on_stream_cut();
  read_socket();
  if (!socket_.failed()) {
    writer_.pass_on_end(stream(), socket_, reader_.ended(), reader_.ended() && !await_delivery_);
  }
  if (reader_.ended() && writer_.ended() && !socket_.failed()) {
    if (!await_delivery_ || stream().delivered()) end(Ending::orderly);
  } else if (keep_watching() && socket_.failed()) {
    pass_on_socket_cut();
  }
}

void Splice::write_socket() {
  const auto written = writer_.copy(stream(), socket_);
  if (written.progress) {
    count(Counter::relay_bytes_to_socket, written.bytes);
    touch();
  }
  if (written.error != 0) on_socket_error(written.error);
}

void Splice::read_socket() {
  if (resume_.running()) return;
  const auto read = reader_.copy(socket_, stream(), hangup_is_reset());
  if (read.bytes > 0) {
    count(Counter::relay_bytes_from_socket, read.bytes);
    touch();
    // Refilling the stream would hide from the linger that its peer takes bytes.
    if (reader_.cut()) linger_.on_progress(loop().now());
  }
  if (read.yielded) resume_.start(Duration::zero());
}

/// Asks about writability only after a write has blocked, which spares most connections a wake-up.
/// False if the session has ended.
bool Splice::keep_watching() {
  const bool blocked = writer_.blocked();
  if (socket_.failed() || (watch_.running() && (!blocked || watching_writable_))) return true;
  watching_writable_ = blocked;
  if (watch_.start(socket_.fd(), Watch::readable | (blocked ? Watch::writable : 0U))) return true;
  socket_.fail(errno);
  end(Ending::socket_cut);
  return false;
}

void Splice::pass_on_stream_cut() {
  if (socket_.failed() || stream().error() == StreamError::aborted) return end(Ending::stream_cut);
  const std::size_t unflushed = stream().readable() + socket_.queued();
  if (keep_watching()) end_when_flushed(unflushed, Ending::stream_cut);
}

void Splice::pass_on_socket_cut() {
  stream().consume(stream().readable());
  if (reader_.cut()) {
    end_when_flushed(stream().unacknowledged() + (reader_.ended() ? 0 : 1), Ending::socket_cut);
  } else if (stream().delivered()) {
    // The socket's bytes are complete, so the stream's peer may take as long as it needs for them.
    end(Ending::socket_cut);
  }
}

void Splice::end_when_flushed(std::size_t unflushed, Ending ending) {
  if (linger_.over(unflushed, loop().now())) return end(ending);
  if (!resume_.running()) resume_.start(linger_poll);
}

void Splice::end(Ending ending) {
  on_end(ending);
  if (ending != Ending::orderly) {
    if (writer_.ended()) set_reset_on_close(socket_.fd(), true);
    stream().abort();
  }
  finish();
}

}  // namespace syngate::apps
