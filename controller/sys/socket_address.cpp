#include "sys/socket_address.hpp"

#include <fmt/core.h>
#include <netinet/in.h>
#include <sys/un.h>

#include "sys/error.hpp"

namespace syngate::sys {

SocketAddress::SocketAddress(const Endpoint& endpoint) {
  const auto octets = octets_of(endpoint.address);
  const auto keep = [&](const auto& address) {
    std::memcpy(&storage_, &address, sizeof address);
    size_ = sizeof address;
  };
  if (endpoint.address.is_v4()) {
    sockaddr_in address{.sin_family = AF_INET, .sin_port = htons(endpoint.port)};
    std::memcpy(&address.sin_addr, octets.data(), sizeof address.sin_addr);
    keep(address);
  } else {
    sockaddr_in6 address{.sin6_family = AF_INET6, .sin6_port = htons(endpoint.port)};
    std::memcpy(&address.sin6_addr, octets.data(), sizeof address.sin6_addr);
    keep(address);
  }
}

SocketAddress SocketAddress::of_path(std::string_view path) {
  sockaddr_un address{.sun_family = AF_UNIX};
  if (path.empty() || path.size() >= sizeof address.sun_path) {
    throw Error(fmt::format("use the socket path \"{}\"", path),
                fmt::format("it must have 1 to {} bytes", sizeof address.sun_path - 1));
  }
  path.copy(address.sun_path, path.size());
  SocketAddress result;
  std::memcpy(&result.storage_, &address, sizeof address);
  result.size_ = sizeof address;
  return result;
}

Fd bind_listener(const Endpoint& local, const std::string& action, const std::string& remedy) {
  const SocketAddress address(local);
  Fd socket(
      check(::socket(address.family(), SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0), action));
  const int on = 1;
  check(setsockopt(socket.get(), SOL_SOCKET, SO_REUSEADDR, &on, sizeof on), action);
  check(bind(socket.get(), address.get(), address.size()), action, remedy);
  return socket;
}

namespace {

std::optional<Endpoint> endpoint_of(int socket, decltype(getsockname) ask) {
  sockaddr_in6 v6{};
  socklen_t size = sizeof v6;
  if (ask(socket, reinterpret_cast<sockaddr*>(&v6), &size) < 0) return std::nullopt;
  if (v6.sin6_family == AF_INET6) return Endpoint{Address::v6(&v6.sin6_addr), ntohs(v6.sin6_port)};
  if (v6.sin6_family != AF_INET) return std::nullopt;
  sockaddr_in v4{};
  std::memcpy(&v4, &v6, sizeof v4);
  return Endpoint{Address::v4(&v4.sin_addr), ntohs(v4.sin_port)};
}

}  // namespace

std::optional<Endpoint> local_endpoint(int socket) { return endpoint_of(socket, getsockname); }

std::optional<Endpoint> remote_endpoint(int socket) { return endpoint_of(socket, getpeername); }

std::optional<Address> address_from(std::span<const std::uint8_t> octets) {
  if (octets.size() == 4) return Address::v4(octets.data());
  if (octets.size() == 16) return Address::v6(octets.data());
  return std::nullopt;
}

}  // namespace syngate::sys
