#include "sys/port_leases.hpp"

#include <sys/resource.h>

#include <algorithm>
#include <fstream>

#include "sys/socket_address.hpp"
#include "wire/prefix.hpp"

namespace syngate::sys {

std::pair<std::uint16_t, std::uint16_t> ephemeral_ports() {
  std::uint16_t first = 32768;
  std::uint16_t last = 60999;
  std::ifstream("/proc/sys/net/ipv4/ip_local_port_range") >> first >> last;
  return {first, last};
}

std::size_t PortLeases::allowance() {
  const auto [first, last] = ephemeral_ports();
  rlimit descriptors{};
  getrlimit(RLIMIT_NOFILE, &descriptors);
  return std::min<std::size_t>(descriptors.rlim_cur / 4, (std::size_t{last} + 1 - first) / 2);
}

std::optional<std::uint16_t> PortLeases::lease(const Address& local, int device) {
  const SocketAddress any_port(Endpoint{local, 0});
  Fd socket(::socket(any_port.family(), SOCK_STREAM | SOCK_CLOEXEC, 0));
  if (!socket) return std::nullopt;
  if (is_link_local(local)) {
    setsockopt(socket.get(), SOL_SOCKET, SO_BINDTOIFINDEX, &device, sizeof device);
  }
  if (bind(socket.get(), any_port.get(), any_port.size()) < 0) return std::nullopt;
  const auto bound = local_endpoint(socket.get());
  if (!bound) return std::nullopt;
  sockets_.emplace(*bound, std::move(socket));
  return bound->port;
}

}  // namespace syngate::sys
