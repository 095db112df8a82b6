#include "net/transfer.hpp"

#include <netinet/in.h>
#include <poll.h>
#include <sys/socket.h>

#include <algorithm>
#include <array>
#include <cstring>
#include <optional>
#include <ostream>
#include <vector>

namespace syngate::net {
namespace {

constexpr std::size_t transfer_block = 65536;

/// Sends and receives on one thread, so that neither direction can block the other.
class Exchange {
 public:
  /// Without a size it only receives.
  Exchange(const Socket& socket, std::optional<std::size_t> size)
      : socket_(socket), size_(size.value_or(0)), sending_(size.has_value()) {}

  Transfer run(const Progress& progress) {
    while (sending_ || receiving_) {
      pollfd event{socket_.fd(),
                   static_cast<short>((receiving_ ? POLLIN : 0) | (sending_ ? POLLOUT : 0)), 0};
      if (::poll(&event, 1, static_cast<int>(socket_.timeout().count())) == 0) {
        return {result_.bytes, Ending::timed_out};
      }
      if (sending_ && event.revents != POLLIN) send();
      if (receiving_ && event.revents != POLLOUT) receive(progress);
    }
    return result_;
  }

 private:
  static bool would_block() { return errno == EAGAIN || errno == EINPROGRESS; }

  /// Linux 7.3's MPTCP can report an orderly end in this way, after a fallback and a shutdown.
  [[nodiscard]] bool stands_for_a_fin() const {
    int protocol = 0;
    socklen_t length = sizeof protocol;
    return errno == ENOTCONN && !sending_ &&
           ::getsockopt(socket_.fd(), SOL_SOCKET, SO_PROTOCOL, &protocol, &length) == 0 &&
           protocol == IPPROTO_MPTCP && !socket_.is_mptcp();
  }

  /// The kernel reports an error once, to whichever call comes first.
  void fail(Ending ending) {
    sending_ = false;
    if (result_.ending == Ending::orderly || ending == Ending::wrong_byte) result_.ending = ending;
  }
  void fail_by_errno() { fail(errno == ETIMEDOUT ? Ending::timed_out : Ending::reset); }

  void send() {
    if (sent_ == size_) {
      ::shutdown(socket_.fd(), SHUT_WR);
      sending_ = false;
      return;
    }
    const std::string block = pattern(std::min(transfer_block, size_ - sent_), sent_);
    const auto count =
        ::send(socket_.fd(), block.data(), block.size(), MSG_DONTWAIT | MSG_NOSIGNAL);
    if (count >= 0) {
      sent_ += static_cast<std::size_t>(count);
    } else if (errno == EPIPE) {
      sending_ = false;  // A FIN came before any reset, or receive() has had the error.
    } else if (!would_block()) {
      fail_by_errno();
    }
  }

  void receive(const Progress& progress) {
    const auto count = ::recv(socket_.fd(), inbox_.data(), inbox_.size(), MSG_DONTWAIT);
    if (count < 0 && would_block()) return;
    if (count < 0 && !stands_for_a_fin()) fail_by_errno();
    receiving_ = count > 0;
    if (!receiving_) return;
    const std::string expected = pattern(static_cast<std::size_t>(count), result_.bytes);
    if (std::memcmp(expected.data(), inbox_.data(), expected.size()) != 0) {
      const auto wrong = std::mismatch(expected.begin(), expected.end(), inbox_.begin()).first;
      result_.bytes += static_cast<std::size_t>(wrong - expected.begin());
      receiving_ = false;
      return fail(Ending::wrong_byte);
    }
    result_.bytes += expected.size();
    if (progress) progress(result_.bytes);
  }

  const Socket& socket_;
  std::size_t size_;
  std::size_t sent_ = 0;
  bool sending_;
  bool receiving_ = true;
  std::vector<char> inbox_ = std::vector<char>(transfer_block);
  Transfer result_;
};

}  // namespace

std::string pattern(std::size_t size, std::size_t offset) {
  const std::size_t skip = offset % 8;
  std::string bytes((skip + size + 7) / 8 * 8, '\0');
  std::uint64_t state = offset / 8 * 0x9e3779b97f4a7c15;
  for (char *at = bytes.data(), *end = at + bytes.size(); at != end; at += 8) {
    state += 0x9e3779b97f4a7c15;
    const std::uint64_t word = state ^ (state >> 29);
    std::memcpy(at, &word, 8);
  }
  bytes.erase(0, skip);
  bytes.resize(size);
  return bytes;
}

std::ostream& operator<<(std::ostream& out, const Transfer& transfer) {
  static constexpr std::array endings = {"an orderly end", "a reset", "a timeout", "a wrong byte"};
  return out << transfer.bytes << " right bytes, then "
             << endings.at(static_cast<std::size_t>(transfer.ending));
}

void send_pattern(const Socket& socket, std::size_t size) {
  for (std::size_t sent = 0; sent < size; sent += transfer_block) {
    socket.send(pattern(std::min(transfer_block, size - sent), sent));
  }
  socket.shutdown();
}

Transfer receive_pattern(const Socket& socket, const Progress& progress) {
  return Exchange(socket, std::nullopt).run(progress);
}

Transfer echo_pattern(const Socket& socket, std::size_t size, const Progress& progress) {
  return Exchange(socket, size).run(progress);
}

}  // namespace syngate::net
