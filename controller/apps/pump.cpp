#include "apps/pump.hpp"

#include <poll.h>
#include <sys/socket.h>
#include <unistd.h>

#include <array>
#include <exception>
#include <span>
#include <thread>
#include <vector>

#include "sys/error.hpp"

namespace syngate::apps {
namespace {

constexpr std::size_t pump_block = std::size_t{128} * 1024;

/// Repeats `call` while it fails with EAGAIN or EINTR. Descriptors may be blocking or not.
template <typename Call>
ssize_t patiently(int fd, short event, Call call) {
  for (;;) {
    const ssize_t result = call();
    if (result >= 0 || (errno != EAGAIN && errno != EINTR)) return result;
    pollfd wanted{.fd = fd, .events = event};
    poll(&wanted, 1, -1);
  }
}

/// False, with errno, if `put` failed.
template <typename Put>
bool put_all(int fd, std::span<const char> data, Put put) {
  while (!data.empty()) {
    const auto count = patiently(fd, POLLOUT, [&] { return put(data); });
    if (count < 0) return false;
    data = data.subspan(static_cast<std::size_t>(count));
  }
  return true;
}

/// Ends with the input, or when the socket is shut in both directions.
void send_input(int input, int socket) {
  std::vector<char> block(pump_block);
  const auto put = [&](auto data) { return send(socket, data.data(), data.size(), MSG_NOSIGNAL); };
  for (;;) {
    std::array<pollfd, 2> wanted{{{.fd = input, .events = POLLIN}, {.fd = socket}}};
    if (poll(wanted.data(), wanted.size(), -1) < 0) continue;
    if (wanted[1].revents != 0) return;
    const auto count = read(input, block.data(), block.size());
    if (count < 0 && (errno == EAGAIN || errno == EINTR)) continue;
    if (sys::check(count, "read the input") == 0) break;
    if (!put_all(socket, std::span(block).first(static_cast<std::size_t>(count)), put)) return;
  }
  shutdown(socket, SHUT_WR);
}

void receive_output(int socket, int output) {
  std::vector<char> block(pump_block);
  const auto put = [&](auto data) { return write(output, data.data(), data.size()); };
  for (;;) {
    const auto count =
        patiently(socket, POLLIN, [&] { return recv(socket, block.data(), block.size(), 0); });
    if (count <= 0) return;
    if (!put_all(output, std::span(block).first(static_cast<std::size_t>(count)), put)) {
      throw sys::Error("write the output", errno);
    }
  }
}

}  // namespace

// A thread for each direction, since a file cannot be polled and a blocking write to the output
// must not hold up the input.
void pump(int input, int output, int socket) {
  const auto guarded = [socket](std::exception_ptr& failure, auto direction) {
    try {
      direction();
    } catch (const sys::Error&) {
      failure = std::current_exception();
      shutdown(socket, SHUT_RDWR);
    }
  };
  std::exception_ptr input_failure;
  std::exception_ptr output_failure;
  std::thread sender([&] { guarded(input_failure, [&] { send_input(input, socket); }); });
  guarded(output_failure, [&] { receive_output(socket, output); });
  // Someone at a terminal expects the prompt back when the server has finished.
  if (isatty(input) != 0) shutdown(socket, SHUT_RDWR);
  sender.join();
  if (input_failure) std::rethrow_exception(input_failure);
  if (output_failure) std::rethrow_exception(output_failure);
}

}  // namespace syngate::apps
