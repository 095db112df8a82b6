#include "sys/port_leases.hpp"

#include "sys/socket_address.hpp"

namespace syngate::sys {

std::optional<std::uint16_t> PortLeases::lease(const Address& local) {
  const SocketAddress any_port(Endpoint{local, 0});
  Fd socket(::socket(any_port.family(), SOCK_STREAM | SOCK_CLOEXEC, 0));
  if (!socket) return std::nullopt;
  if (is_link_local(local)) {
    setsockopt(socket.get(), SOL_SOCKET, SO_BINDTOIFINDEX, &index_, sizeof index_);
  }
  if (bind(socket.get(), any_port.get(), any_port.size()) < 0) return std::nullopt;
  const auto bound = local_endpoint(socket.get());
  if (!bound) return std::nullopt;
  sockets_.emplace(*bound, std::move(socket));
  return bound->port;
}

}  // namespace syngate::sys
