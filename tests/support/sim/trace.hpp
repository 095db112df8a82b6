// Prints the frames of a simulation if SYNGATE_SIM_TRACE is in the environment.
#pragma once

#include <map>

#include "sim/fakes.hpp"
#include "wire/time.hpp"

namespace syngate::sim {

/// Far from zero, as on a machine that has been up for a while.
inline constexpr Instant start_of_time{std::chrono::hours{1000}};

class Trace {
 public:
  Trace();

  void print(Instant now, const char* event, Bytes frame);

 private:
  bool enabled_;
  std::map<Flow, std::uint32_t> starts_;  ///< Initial sequence numbers, by sender.
};

}  // namespace syngate::sim
