// The fixture of the scripted tests, and the names that they all use.
#pragma once

#include <gtest/gtest.h>

#include <algorithm>
#include <ostream>
#include <utility>

#include "sim/bench.hpp"

namespace std::chrono {

template <typename Rep, typename Period>
void PrintTo(duration<Rep, Period> value, std::ostream* out) {
  *out << duration<double>(value).count() << " s";
}

}  // namespace std::chrono

namespace syngate {

inline void PrintTo(StreamError error, std::ostream* out) { *out << to_string(error); }

}  // namespace syngate

namespace syngate::sim {

using namespace std::chrono_literals;
namespace option = frames::option;
using frames::Buffer;
using frames::join;
using tcp::Counter;

/// Timers may fire this much late.
inline constexpr Duration timer_slack = 5ms;

inline testing::AssertionResult is_about(Duration actual, Duration expected) {
  if (actual >= expected - 1ms && actual <= expected + timer_slack) {
    return testing::AssertionSuccess();
  }
  return testing::AssertionFailure() << "it is " << testing::PrintToString(actual) << ", not "
                                     << testing::PrintToString(expected);
}

/// A listening host and one peer. Every test also checks that nothing leaks.
class Scripted : public testing::Test, public Bench {
 protected:
  explicit Scripted(const MachineConfig& config = {}) : Bench(config) { listen(); }
  void TearDown() override { EXPECT_EQ(wind_up(), ""); }

  Peer& peer = add_peer();
};

}  // namespace syngate::sim
