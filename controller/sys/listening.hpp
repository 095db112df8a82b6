// The TCP sockets that listen in the caller's network namespace.
#pragma once

#include <cstdint>
#include <map>

#include "syngate/address.hpp"

namespace syngate::sys {

struct ListeningSocket {
  Address address;
  bool both_families = false;  ///< It is bound to `::`, and takes IPv4 too.
  int device = 0;              ///< The index of the one that it is bound to.

  [[nodiscard]] bool takes(const Address& local) const;
};

using ListeningSockets = std::multimap<std::uint16_t, ListeningSocket>;

/// By port. The cost does not grow with the number of connections. Throws Error.
ListeningSockets listening_sockets();

}  // namespace syngate::sys
