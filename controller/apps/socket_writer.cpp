#include "apps/socket_writer.hpp"

#include "apps/socket_options.hpp"
#include "wire/check.hpp"

namespace syngate::apps {

void SocketWriter::on_writable() {
  if (blocked()) state_ = State::writable;
}

SocketWriter::Result SocketWriter::copy(Stream& from, SplicedSocket& to) {
  Result result;
  while (state_ == State::writable && (from.readable() > 0 || !preamble_.empty())) {
    std::array<Bytes, IoVector::max_pieces> pieces;
    IoVector data;
    if (!preamble_.empty()) data.add(preamble_);
    for (const Bytes piece : std::span(pieces).first(from.peek(pieces))) data.add(piece);

    // Nagle's algorithm never holds back a first write, and many connections have no second.
    if (writes_ == 1) tune_tcp(to.fd(), TCP_NODELAY, 1);
    if (writes_ < 2) ++writes_;
    const auto count = to.send(data);
    if (count < 0) {
      if (errno != EAGAIN) result.error = errno;
      transition(state_, {State::writable}, State::blocked);
      break;
    }
    const auto sent = static_cast<std::size_t>(count);
    const auto of_preamble = std::min(sent, preamble_.size());
    preamble_ = preamble_.subspan(of_preamble);
    from.consume(sent - of_preamble);
    result.bytes += sent - of_preamble;
    result.progress = true;
  }
  return result;
}

void SocketWriter::pass_on_end(const Stream& from, const SplicedSocket& to, bool reader_ended,
                               bool closes_next) {
  if (ended() || !preamble_.empty() || !from.at_end()) return;
  // shutdown() would abandon a handshake in progress.
  if (!reader_ended && !to.connected()) {
    return transition(state_, {State::writable, State::blocked}, State::blocked);
  }
  set_reset_on_close(to.fd(), false);
  if (!closes_next) ::shutdown(to.fd(), SHUT_WR);
  transition(state_, {State::writable, State::blocked}, State::ended);
}

}  // namespace syngate::apps
