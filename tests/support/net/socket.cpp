#include "net/socket.hpp"

#include <fcntl.h>
#include <fmt/core.h>
#include <netinet/in.h>
#include <poll.h>
#include <sys/socket.h>

#include <linux/mptcp.h>

#include <array>
#include <cstring>
#include <optional>

#include "net/network.hpp"
#include "sys/socket_address.hpp"

namespace syngate::net {
namespace {

sys::SocketAddress socket_address(const std::string& text) {
  if (text.starts_with("unix:")) return sys::SocketAddress::of_path(text.substr(5));
  if (const auto address = Address::parse(text)) return sys::SocketAddress({*address, 0});
  if (const auto parsed = Endpoint::parse(text)) return sys::SocketAddress(*parsed);
  throw sys::Error("not an address: " + text);
}

/// A blocking call that ran out of time says EAGAIN or EINPROGRESS.
std::size_t finished(ssize_t result, std::string_view action) {
  if (result >= 0) return static_cast<std::size_t>(result);
  throw sys::Error(action, errno == EAGAIN || errno == EINPROGRESS ? ETIMEDOUT : errno);
}

void set_int(int fd, int level, int name, int value) {
  sys::check(::setsockopt(fd, level, name, &value, sizeof value),
             fmt::format("set socket option {}", name));
}

void set_timeouts(int fd, std::chrono::milliseconds timeout) {
  const timeval limit{timeout.count() / 1000, timeout.count() % 1000 * 1000};
  for (const int name : {SO_RCVTIMEO, SO_SNDTIMEO}) {
    sys::check(::setsockopt(fd, SOL_SOCKET, name, &limit, sizeof limit), "set a socket's timeout");
  }
}

sys::Fd open_stream(const Namespace& where, int family, const SocketOptions& options) {
  sys::Fd fd(where.run([&] {
    return sys::check(
        ::socket(family, SOCK_STREAM | SOCK_CLOEXEC, options.mptcp ? IPPROTO_MPTCP : 0),
        "open a socket");
  }));
  if (family != AF_UNIX) set_int(fd.get(), IPPROTO_TCP, TCP_NODELAY, 1);
  set_int(fd.get(), SOL_SOCKET, SO_REUSEADDR, 1);
  if (options.reuse_port) set_int(fd.get(), SOL_SOCKET, SO_REUSEPORT, 1);
  if (options.receive_buffer != 0) set_int(fd.get(), SOL_SOCKET, SO_RCVBUF, options.receive_buffer);
  if (!options.signs_with.empty()) {
    const auto peer = socket_address(options.signs_with);
    tcp_md5sig key{.tcpm_keylen = 1, .tcpm_key = {'k'}};
    std::memcpy(&key.tcpm_addr, peer.get(), peer.size());
    sys::check(::setsockopt(fd.get(), IPPROTO_TCP, TCP_MD5SIG, &key, sizeof key), "set an MD5 key");
  }
  return fd;
}

void bind_to(int fd, const std::string& text) {
  const auto address = socket_address(text);
  sys::check(::bind(fd, address.get(), address.size()), "bind to " + text);
}

/// Linux refuses MPTCP_INFO for TCP and after a fallback.
std::optional<mptcp_info> multipath_info(int fd) {
  mptcp_info info{};
  socklen_t size = sizeof info;
  if (::getsockopt(fd, SOL_MPTCP, MPTCP_INFO, &info, &size) < 0) return std::nullopt;
  return info;
}

/// A TCP socket in SYN-SENT, or one whose SYN waits for data.
bool is_opening(int fd) {
  int protocol = 0;
  socklen_t size = sizeof protocol;
  if (::getsockopt(fd, SOL_SOCKET, SO_PROTOCOL, &protocol, &size) != 0 || protocol != IPPROTO_TCP)
    return false;
  std::uint8_t state = 0;  // The first field of tcp_info.
  size = sizeof state;
  constexpr std::uint8_t syn_sent = 2;
  return ::getsockopt(fd, IPPROTO_TCP, TCP_INFO, &state, &size) == 0 && state == syn_sent;
}

}  // namespace

Socket Socket::connect(const Namespace& from, const std::string& to, const SocketOptions& options) {
  const auto address = socket_address(to);
  Socket socket(open_stream(from, address.family(), options), options.timeout);
  if (options.fastopen) socket.set_option(IPPROTO_TCP, TCP_FASTOPEN_CONNECT, 1);
  if (!options.source.empty()) bind_to(socket.fd(), options.source);
  if (!options.await_handshake) ::fcntl(socket.fd(), F_SETFL, O_NONBLOCK);
  const int result = ::connect(socket.fd(), address.get(), address.size());
  if (options.await_handshake || errno != EINPROGRESS) finished(result, "connect to " + to);
  if (!options.await_handshake) ::fcntl(socket.fd(), F_SETFL, 0);
  return socket;
}

Socket::Socket(sys::Fd fd, std::chrono::milliseconds timeout)
    : fd_(std::move(fd)), timeout_(timeout) {
  set_timeouts(fd_.get(), timeout);
}

void Socket::send(std::string_view data) const {
  // Linux 6.12.121 can ignore the SYN-ACK for as long as a Fast Open send() blocks, so this polls.
  if (!data.empty() && is_opening(fd())) {
    const auto sent = ::send(fd(), data.data(), data.size(), MSG_NOSIGNAL | MSG_DONTWAIT);
    if (sent >= 0 || (errno != EAGAIN && errno != EINPROGRESS))
      data.remove_prefix(finished(sent, "send"));
    pollfd opened{fd(), POLLOUT, 0};
    if (sent >= 0 && ::poll(&opened, 1, static_cast<int>(timeout_.count())) > 0 &&
        (opened.revents & POLLERR) != 0) {
      if (const int error = option(SOL_SOCKET, SO_ERROR)) throw sys::Error("send", error);
    }
  }
  while (!data.empty()) {
    data.remove_prefix(finished(::send(fd(), data.data(), data.size(), MSG_NOSIGNAL), "send"));
  }
}

std::string Socket::receive(std::size_t count) const {
  std::string data(count, '\0');
  std::size_t filled = 0;
  while (filled < count) {
    const std::size_t more = finished(::recv(fd(), &data[filled], count - filled, 0), "receive");
    if (more == 0) break;
    filled += more;
  }
  data.resize(filled);
  return data;
}

std::string Socket::receive_some() const {
  std::array<char, 65536> block;
  return {block.data(), finished(::recv(fd(), block.data(), block.size(), 0), "receive")};
}

std::string Socket::receive_all() const {
  std::string data;
  for (std::string more; !(more = receive_some()).empty();) data += more;
  return data;
}

std::string Socket::echo(std::string_view data) const {
  send(data);
  return receive(data.size());
}

void Socket::shutdown() const { sys::check(::shutdown(fd(), SHUT_WR), "shut down"); }

// MPTCP ignores SO_LINGER, while disconnecting resets both protocols. A Unix socket has no
// reset, and is shut down instead.
void Socket::reset() const {
  const sockaddr nowhere{.sa_family = AF_UNSPEC};
  if (::connect(fd(), &nowhere, sizeof nowhere) < 0) ::shutdown(fd(), SHUT_RDWR);
}

std::string Socket::local() const { return sys::local_endpoint(fd()).value().to_string(); }

std::string Socket::remote() const {
  sockaddr_in6 v6{};
  socklen_t size = sizeof v6;
  sys::check(::getpeername(fd(), reinterpret_cast<sockaddr*>(&v6), &size), "name the peer");
  // An IPv4 address lies where IPv6 has its flow label.
  const Address address =
      v6.sin6_family == AF_INET ? Address::v4(&v6.sin6_flowinfo) : Address::v6(&v6.sin6_addr);
  return Endpoint{address, ntohs(v6.sin6_port)}.to_string();
}

void Socket::set_option(int level, int name, int value) const { set_int(fd(), level, name, value); }

int Socket::option(int level, int name) const {
  int value = 0;
  socklen_t size = sizeof value;
  sys::check(::getsockopt(fd(), level, name, &value, &size), "read a socket option");
  return value;
}

tcp_info Socket::info() const {
  tcp_info info{};
  socklen_t size = sizeof info;
  sys::check(::getsockopt(fd(), IPPROTO_TCP, TCP_INFO, &info, &size), "read TCP_INFO");
  return info;
}

bool Socket::used_fastopen() const { return (info().tcpi_options & TCPI_OPT_SYN_DATA) != 0; }

bool Socket::is_mptcp() const {
  const auto info = multipath_info(fd());
  return info && (info->mptcpi_flags & MPTCP_INFO_FLAG_FALLBACK) == 0;
}

unsigned Socket::joined_subflows() const {
  const auto info = multipath_info(fd());
  return info ? info->mptcpi_subflows : 0;
}

Listener::Listener(const Namespace& where, const std::string& at, const SocketOptions& options)
    : fd_(open_stream(where, socket_address(at).family(), options)), timeout_(options.timeout) {
  constexpr int backlog = 4096;
  set_timeouts(fd(), timeout_);
  if (options.fastopen) set_int(fd(), IPPROTO_TCP, TCP_FASTOPEN, backlog);
  bind_to(fd(), at);
  sys::check(::listen(fd(), backlog), "listen on " + at);
}

Socket Listener::accept() const {
  const auto accepted = finished(::accept4(fd(), nullptr, nullptr, SOCK_CLOEXEC), "accept");
  return {sys::Fd(static_cast<int>(accepted)), timeout_};
}

std::string http_get(const Socket& socket, const std::string& path) {
  socket.send(fmt::format("GET {} HTTP/1.1\r\nHost: test\r\nConnection: close\r\n\r\n", path));
  return socket.receive_all();
}

}  // namespace syngate::net
