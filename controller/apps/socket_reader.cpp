#include "apps/socket_reader.hpp"

#include <algorithm>
#include <cerrno>

#include "wire/check.hpp"

namespace syngate::apps {
namespace {

/// Also the share of one turn, so that the bytes are sent while they are still in the cache, and
/// other connections do not wait behind megabytes.
constexpr std::uint32_t max_read = 256 * 1024;

}  // namespace

// The kernel reports a failure once, and reads after that look like an orderly end. Only EPIPE says
// that the peer did end in order first.
void SocketReader::on_error(int code) {
  if (code != EPIPE && state_ == State::open) state_ = State::draining;
  readable_ = read_until_blocked_ = true;
}

SocketReader::Result SocketReader::copy(SplicedSocket& from, Stream& to, bool hangup_is_reset) {
  std::size_t taken = 0;
  while (readable_ && !ended()) {
    if (taken >= max_read - min_read) return {taken, true};
    std::array<MutableBytes, IoVector::max_pieces> pieces;
    IoVector room;
    for (const Bytes piece : std::span(pieces).first(to.prepare(pieces, read_size_))) {
      room.add(piece);
    }
    if (room.bytes() == 0) break;

    const auto count = from.receive(room);
    const int code = errno;
    const auto received = static_cast<std::size_t>(std::max<ssize_t>(count, 0));
    to.commit(received);
    taken += received;
    if (count > 0) {
      readable_ = received == room.bytes() || read_until_blocked_;
      const auto fitting = static_cast<std::uint32_t>(received * 4);
      read_size_ = std::clamp(std::max(fitting, read_size_ / 2), min_read, max_read);
    } else if (count == 0) {
      end(from, to, hangup_is_reset && from.hung_up() ? ECONNRESET : 0);
    } else if (code == EAGAIN) {
      readable_ = false;
    } else {
      end(from, to, code);
    }
  }
  return {taken};
}

void SocketReader::end(SplicedSocket& from, Stream& to, int error) {
  if (error != 0) {
    from.fail(error);
    on_error(error);
  }
  if (cut()) return transition(state_, {State::draining}, State::truncated);
  transition(state_, {State::open}, State::ended);
  to.shutdown();
}

}  // namespace syngate::apps
