// Every counter and level at one moment, for `stats` and for the metrics.
#pragma once

#include <chrono>
#include <string>
#include <vector>

#include "dataplane/counters.hpp"
#include "dataplane/service.hpp"
#include "engine/engine.hpp"
#include "runtime/runtime.hpp"
#include "syngate/abi/kernel.h"
#include "wire/counter_set.hpp"

namespace syngate::daemon {

inline constexpr std::array kernel_counter_list = {SG_UTO_COUNTERS(SYNGATE_COUNTER_INFO)};

struct ServiceSnapshot {
  std::string name;
  dataplane::ServiceState state;
  dataplane::Counters gate;
  bool obstructed = false;  ///< Linux answers some of its SYNs, because of an obstacle.
};

struct Snapshot {
  std::vector<ServiceSnapshot> services;
  dataplane::Counters unassigned{};  ///< Frames of no service, or of one that is gone.
  std::vector<runtime::CounterValue> engine;
  std::vector<runtime::CounterValue> runtime;
  std::vector<runtime::CounterValue> kernel;
  engine::Usage usage;
  engine::Usage capacity;   ///< The limits of all workers together.
  std::size_t retired = 0;  ///< Earlier processes that still serve connections.
  bool link_up = false;
  bool native = false;

  std::chrono::duration<double> uptime{};
  bool secret_file_usable = true;
  bool last_reload_succeeded = true;
};

}  // namespace syngate::daemon
