// Watches the services for floods: logs each one, and keeps the table of their sources.
#pragma once

#include <map>

#include "daemon/flood_log.hpp"
#include "daemon/node.hpp"
#include "daemon/reactor.hpp"
#include "daemon/source_table.hpp"

namespace syngate::daemon {

class FloodWatch {
 public:
  FloodWatch(Reactor& reactor, Node& node);

  /// Call it once a second, and when the services have changed.
  void tick();
  /// Counts from now on, as after the counters of an earlier process were added.
  void restart() {
    logs_.clear();
    tick();
  }
  /// With every sample so far.
  const SourceTable& sources();

 private:
  Node& node_;
  dataplane::SourceSamples samples_;
  SourceTable sources_{std::chrono::steady_clock::now()};
  std::map<engine::ServiceId, FloodLog> logs_;
  Reactor::Subscription half_full_;
};

}  // namespace syngate::daemon
