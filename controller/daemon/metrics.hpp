// The counters and levels, for Prometheus.
#pragma once

#include <functional>
#include <memory>

#include "daemon/reactor.hpp"
#include "daemon/snapshot.hpp"

namespace syngate::daemon {

/// Serves /metrics from threads of its own, so a slow scraper never holds up the control thread.
class MetricsServer {
 public:
  /// `take_snapshot` runs on the reactor. Throws sys::Error.
  MetricsServer(const Endpoint& address, Reactor& reactor, std::function<Snapshot()> take_snapshot);
  ~MetricsServer();

 private:
  struct Parts;
  std::unique_ptr<Parts> parts_;
};

}  // namespace syngate::daemon
