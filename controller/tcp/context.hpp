// What all of one worker's connections share.
#pragma once

#include <cstdint>

#include "tcp/counters.hpp"
#include "tcp/page_pool.hpp"
#include "wire/check.hpp"
#include "wire/time.hpp"

namespace syngate::tcp {

using namespace std::chrono_literals;

struct Context {
  Instant now;
  PagePool pool;
  std::int64_t connection_buffer;  ///< The cap for each direction of a connection.
  Counters counters;
  Congestion host_congestion = Congestion::cubic;  ///< What `automatic` stands for.
  Instant paced_until;                             ///< The latest time that a pacer waits for.

  void count(Counter counter) { counters.add(counter); }
};

}  // namespace syngate::tcp
