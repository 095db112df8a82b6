// What a service can do with its connections: relay, echo or answer HTTP.
#pragma once

#include <chrono>
#include <functional>
#include <memory>

#include "apps/counters.hpp"
#include "syngate/loop.hpp"
#include "sys/socket_address.hpp"

namespace syngate::apps {

/// One worker's loop and counters.
struct WorkerContext {
  Loop& loop;
  Counters& counters;
};

/// Takes a new connection, on its worker. Each worker has its own copy.
using Application = std::function<void(const WorkerContext&, StreamPtr)>;

/// Looks after a relay's backend outside the workers. Any worker may call it.
class BackendKeeper {
 public:
  virtual ~BackendKeeper() = default;
  /// A connection to the backend was refused, or timed out.
  virtual void on_failure() = 0;
  /// Has an IPv6 backend's replies to 100::/64 stay on this host. False if that cannot be.
  virtual bool route_spare_addresses() = 0;
};

struct RelaySettings {
  sys::SocketAddress backend;
  bool proxy_protocol = false;
  std::chrono::milliseconds connect_timeout{5000};
  std::chrono::milliseconds idle_timeout{0};  ///< Zero: none.
  Endpoint endpoint;                          ///< Of a TCP backend.
  bool transparent = false;
  std::shared_ptr<BackendKeeper> keeper;
};

Application relay(const RelaySettings& settings);
/// A zero `idle_timeout` means none.
Application echo(std::chrono::milliseconds idle_timeout);
/// `idle_timeout` bounds the wait for each request. Zero means one minute.
Application http(std::chrono::milliseconds idle_timeout);

}  // namespace syngate::apps
