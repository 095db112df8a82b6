#include "tape.hpp"

#include <sys/socket.h>

#include <stdexcept>

#include "net/transfer.hpp"
#include "sys/error.hpp"

namespace syngate::bench {
namespace {

/// A prime, so that bytes which slip by whole segments, pages or buffers do not match.
constexpr std::size_t period = 65'521;
constexpr std::size_t block = 65'536;

std::string_view tape_at(std::size_t offset, std::size_t size) {
  static const std::string tape =
      net::pattern(period) + net::pattern(period) + net::pattern(period);
  return std::string_view(tape).substr(offset % period, size);
}

}  // namespace

void send_tape(const net::Socket& socket, std::size_t size) {
  for (std::size_t sent = 0; sent < size; sent += block) {
    socket.send(tape_at(sent, std::min(block, size - sent)));
  }
  socket.shutdown();
}

std::size_t receive_tape(const net::Socket& socket) {
  std::string inbox(block, '\0');
  for (std::size_t size = 0;;) {
    const auto count = static_cast<std::size_t>(
        sys::check(::recv(socket.fd(), inbox.data(), inbox.size(), 0), "receive a transfer"));
    if (count == 0) return size;
    if (std::string_view(inbox.data(), count) != tape_at(size, count)) {
      throw std::runtime_error("a transfer had a wrong byte");
    }
    size += count;
  }
}

}  // namespace syngate::bench
