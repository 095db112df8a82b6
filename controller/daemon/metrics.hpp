// The counters and levels, for Prometheus.
#pragma once

#include <functional>
#include <memory>

#include "daemon/request_server.hpp"
#include "daemon/snapshot.hpp"

namespace syngate::daemon {

/// Answers `GET /metrics`, with one request to a connection. An `inherited` socket listens there
/// already. Throws sys::Error.
std::unique_ptr<RequestServer> serve_metrics(const Endpoint& address, Reactor& reactor,
                                             std::function<Snapshot()> take_snapshot,
                                             sys::Fd inherited);

}  // namespace syngate::daemon
