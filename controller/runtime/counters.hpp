// The workers' counters for what happens between the interface and the engine.
#pragma once

#include "wire/counter_set.hpp"

// clang-format off
#define SYNGATE_RUNTIME_COUNTERS(X) \
  X(frames_received, "Frames taken from the gate") \
  X(frames_sent, "Frames given to the interface") \
  X(rx_ring_full, "Frames dropped because the receive ring of a worker's AF_XDP socket was full") \
  X(rx_dropped, "Frames dropped for want of a free buffer, or for their size") \
  X(rx_no_buffer, "Times that the driver found no free buffer; in zero-copy mode frames may have been dropped") \
  X(tx_ring_full, "Times that sending waited for room in the transmit ring") \
  X(tx_dropped, "Frames dropped because the driver refused them or the link was down") \
  X(worker_wakeups, "Times that a worker came back from sleep") \
  X(solicitations_limited, "Neighbour lookups skipped at the rate limit for neighbour discovery") \
  X(neighbour_solicitations, "Neighbours that the kernel was asked to resolve") \
  X(ports_exhausted, "Outgoing connections that found no source port or no descriptor for it")
// clang-format on

namespace syngate::runtime {

enum class Counter : std::uint8_t { SYNGATE_RUNTIME_COUNTERS(SYNGATE_COUNTER_ID) };
inline constexpr std::array counter_list = {SYNGATE_RUNTIME_COUNTERS(SYNGATE_COUNTER_INFO)};
using Counters = CounterSet<Counter, counter_list.size()>;

}  // namespace syngate::runtime
