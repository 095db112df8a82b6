// Opens a relay's kernel sockets, and chooses their source addresses.
#pragma once

#include <cstdint>

#include "apps/backends.hpp"
#include "sys/fd.hpp"

namespace syngate::apps {

/// Where a transparent relay connects for this client: a loopback backend of the other family is
/// reached on the loopback address of the client's.
Endpoint transparent_target(const Endpoint& backend, const Address& client);

/// One worker's, for one service.
class BackendDialer {
 public:
  struct Attempt {
    sys::Fd socket;  ///< Non-blocking, and perhaps still connecting.
    int error = 0;   ///< Why there is none.
  };

  explicit BackendDialer(RelaySettings settings) : settings_(std::move(settings)) {}

  [[nodiscard]] const RelaySettings& settings() const { return settings_; }
  /// With `speaks_first`, the first bytes stand in for the handshake's last ACK.
  Attempt dial(const Stream& client, bool speaks_first, Loop::Time now);

 private:
  Attempt dial_from_spare_address(bool speaks_first);

  RelaySettings settings_;
  Loop::Time crowded_until_;  ///< Until then the usual source address counts as out of ports.
  std::uint16_t spare_ = 0;
};

}  // namespace syngate::apps
