// What a service can do with its connections: relay, echo or answer HTTP.
#pragma once

#include <chrono>
#include <functional>

#include "apps/counters.hpp"
#include "syngate/loop.hpp"
#include "sys/socket_address.hpp"

namespace syngate::apps {

/// One worker's loop and counters.
struct Context {
  Loop& loop;
  Counters& counters;
};

/// Takes a new connection, on its worker. Each worker has its own copy.
using Backend = std::function<void(const Context&, StreamPtr)>;

struct RelaySettings {
  sys::SocketAddress backend;
  bool proxy_protocol = false;
  std::chrono::milliseconds connect_timeout{5000};
  std::chrono::milliseconds idle_timeout{0};  ///< Zero: none.
};

Backend relay(const RelaySettings& settings);
/// A zero `idle_timeout` means none.
Backend echo(std::chrono::milliseconds idle_timeout);
/// `idle_timeout` bounds the wait for each request. Zero means one minute.
Backend http(std::chrono::milliseconds idle_timeout);

}  // namespace syngate::apps
