// Tells the beginning and the end of one service's floods, in one line each.
//
//   calm -- a reading shows a flood --> flooded -- it shows none --> settling -- long enough -->
//   calm
//                                          ^-------- it shows one again --'
#pragma once

#include <chrono>
#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "dataplane/counters.hpp"
#include "sys/log.hpp"

namespace syngate::daemon {

/// What the gate has counted for a service so far.
struct FloodCounts {
  std::uint64_t syns = 0;
  std::uint64_t answered = 0;  ///< With a SYN cookie.
  std::uint64_t clients = 0;   ///< Whose cookie or Fast Open handshake has finished.
  std::uint64_t turns = 0;     ///< From calm to stateless.

  static FloodCounts of(const dataplane::Counters& counters);
};

struct FloodReading {
  std::chrono::steady_clock::time_point time;
  FloodCounts counts;
  bool stateless = false;
  /// For a service that is always stateless: the rate of SYNs that counts as a flood.
  std::optional<std::uint32_t> threshold;
};

struct LogLine {
  sys::LogLevel level;
  std::string text;
};

class FloodLog {
 public:
  explicit FloodLog(const FloodReading& first) : last_(first) {}

  /// Takes a reading about once a second.
  std::vector<LogLine> observe(const std::string& service, const FloodReading& now);

 private:
  using Time = std::chrono::steady_clock::time_point;

  struct Flood {
    Time start;
    FloodCounts before;
    FloodReading end;  ///< The last reading that belongs to it.
    bool settling = false;
    double peak = 0;
    unsigned waves = 1;
  };

  LogLine begin(const std::string& service, const FloodReading& now, double rate);
  LogLine end(const std::string& service, Time now);

  FloodReading last_;
  std::optional<Flood> flood_;
  std::optional<Time> last_end_;
  /// How long a flood must stay away before its end is told. It grows while floods keep returning.
  std::chrono::seconds patience_{0};
};

}  // namespace syngate::daemon
