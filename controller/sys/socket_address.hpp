// Addresses in the forms that the kernel takes and gives, and sockets that are bound to them.
#pragma once

#include <sys/socket.h>

#include <optional>
#include <span>
#include <string_view>

#include "syngate/address.hpp"
#include "sys/fd.hpp"
#include "wire/prefix.hpp"

namespace syngate::sys {

class SocketAddress {
 public:
  explicit SocketAddress(const Endpoint& endpoint);
  /// Of a Unix socket. Throws if the path is empty or too long.
  static SocketAddress of_path(std::string_view path);

  [[nodiscard]] const sockaddr* get() const { return reinterpret_cast<const sockaddr*>(&storage_); }
  [[nodiscard]] socklen_t size() const { return size_; }
  [[nodiscard]] int family() const { return storage_.ss_family; }

 private:
  SocketAddress() = default;

  sockaddr_storage storage_{};
  socklen_t size_ = 0;
};

/// A non-blocking TCP socket that is ready for listen(). Throws an Error with this action and
/// remedy.
Fd bind_listener(const Endpoint& local, const std::string& action, const std::string& remedy);

/// Where an IP socket is bound.
std::optional<Endpoint> local_endpoint(int socket);
/// Its peer.
std::optional<Endpoint> remote_endpoint(int socket);

/// From 4 or 16 bytes in network order.
std::optional<Address> address_from(std::span<const std::uint8_t> octets);

inline std::uint8_t family_of(const Address& address) {
  return address.is_v4() ? AF_INET : AF_INET6;
}

}  // namespace syngate::sys
