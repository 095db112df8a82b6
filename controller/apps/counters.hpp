// The backends' and forwards' counters.
#pragma once

#include "wire/counter_set.hpp"

// clang-format off
#define SYNGATE_APP_COUNTERS(X) \
  X(relay_connections, "Connections given to a backend") \
  X(relay_bytes_to_socket, "Bytes relayed to backends and to forwards' local clients") \
  X(relay_bytes_from_socket, "Bytes relayed from backends and from forwards' local clients") \
  X(relay_socket_cut, "Relayed connections that the backend or the local client reset") \
  X(relay_stream_cut, "Relayed connections that failed on the engine's side") \
  X(backend_unreachable, "Clients reset because the backend refused or had no route") \
  X(backend_timed_out, "Clients reset because the backend did not accept in time") \
  X(sockets_exhausted, "Kernel sockets that could not be opened, for lack of a descriptor, port or memory") \
  X(idle_timeouts, "Connections ended by their idle timeout") \
  X(forward_connections, "Connections taken from local clients") \
  X(forward_refused, "Local clients reset because the server refused") \
  X(forward_unreachable, "Local clients reset because the server could not be reached") \
  X(local_connections, "Connections to engine services from clients on this host") \
  X(echo_connections, "Connections to the echo backend") \
  X(http_requests, "Requests that the http backend answered") \
  X(http_bad_requests, "Malformed or oversized requests to the http backend")
// clang-format on

namespace syngate::apps {

enum class Counter : std::uint8_t { SYNGATE_APP_COUNTERS(SYNGATE_COUNTER_ID) };
inline constexpr std::array counter_list = {SYNGATE_APP_COUNTERS(SYNGATE_COUNTER_INFO)};
using Counters = CounterSet<Counter, counter_list.size()>;

}  // namespace syngate::apps
