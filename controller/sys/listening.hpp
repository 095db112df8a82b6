// Asks about the TCP sockets, mostly the listening ones, of the caller's network namespace.
#pragma once

#include <cstdint>
#include <map>

#include "syngate/address.hpp"

namespace syngate::sys {

class Netlink;

struct ListeningSocket {
  Address address;
  bool both_families = false;  ///< It is bound to `::`, and takes IPv4 too.
  int device = 0;              ///< The index of the one that it is bound to.

  [[nodiscard]] bool takes(const Address& local) const;
};

using ListeningSockets = std::multimap<std::uint16_t, ListeningSocket>;

/// By port. The cost does not grow with the number of connections. Throws Error.
ListeningSockets listening_sockets();

/// One lookup, on a NETLINK_SOCK_DIAG socket. Throws Error.
bool has_listener(Netlink& diag, const Endpoint& local);

/// Whether a socket that has ended its stream to `remote` still waits for an ACK. Throws Error.
bool has_unsent_bytes_for(const Endpoint& remote);

}  // namespace syngate::sys
