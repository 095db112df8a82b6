// Whether a relay's backend is up. A backend that is well is not disturbed by test connections.
//
// A probe is a connection that is reset at once. There is one after a client's connection has
// failed, when no socket of this host listens on the backend's address, and while it is down.
#pragma once

#include <chrono>
#include <optional>

#include "config/config.hpp"
#include "sys/fd.hpp"
#include "sys/netlink.hpp"
#include "sys/socket_address.hpp"

namespace syngate::daemon {

sys::SocketAddress address_of(const config::Backend& backend);

class BackendHealth {
 public:
  using Time = std::chrono::steady_clock::time_point;
  static constexpr std::chrono::milliseconds interval{200};

  BackendHealth(const config::Service& service, Time now);

  /// Call it at each interval, when `suspect` becomes true, and when probe() becomes writable.
  /// `diag` is a NETLINK_SOCK_DIAG socket.
  void check(bool suspect, sys::Netlink& diag, Time now);

  [[nodiscard]] bool is_for(const config::Service& service) const;
  [[nodiscard]] bool down() const { return failure_ != 0; }
  /// The errno of the probe that found it down.
  [[nodiscard]] int failure() const { return failure_; }
  /// Negative unless one is under way.
  [[nodiscard]] int probe() const { return probe_.get(); }
  [[nodiscard]] const config::Backend& backend() const { return backend_; }

 private:
  [[nodiscard]] bool has_listener(sys::Netlink& diag) const;
  void start_probe(Time now);
  void conclude(int error, Time now);

  config::Backend backend_;
  std::chrono::milliseconds connect_timeout_;
  sys::Fd probe_;
  Time deadline_;
  Time next_probe_;
  Time missed_from_;  ///< A backend that starts with the daemon has until then to listen.
  int failure_ = 0;
  bool suspect_ = false;
  bool listens_ = false;
  bool elsewhere_ = false;  ///< It answers without a listener here: it is remote, or behind NAT.
};

}  // namespace syngate::daemon
