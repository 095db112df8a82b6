// Shows what one simulated host did. With SYNGATE_SIM_TRACE in the environment it prints each
// frame. With SYNGATE_SIM_DIGEST it prints one hash of all frames, their times and the counters.
#pragma once

#include <map>
#include <span>

#include "sim/fakes.hpp"
#include "wire/time.hpp"

namespace syngate::sim {

/// Far from zero, as on a machine that has been up for a while.
inline constexpr Instant start_of_time{std::chrono::hours{1000}};

class Trace {
 public:
  Trace();

  void print(Instant now, const char* event, Bytes frame);
  /// Call once, at the host's end.
  void print_digest(std::span<const std::uint64_t> counters);

 private:
  bool enabled_;
  bool digests_;
  std::uint64_t digest_ = 0;
  std::size_t frames_ = 0;
  std::map<Flow, std::uint32_t> starts_;  ///< Initial sequence numbers, by sender.
};

}  // namespace syngate::sim
