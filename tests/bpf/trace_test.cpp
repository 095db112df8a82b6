// The trace ring.
#include <poll.h>

#include "rig.hpp"
#include "sys/error.hpp"

namespace syngate::gate_test {
namespace {

struct Line : dataplane::TraceEvent {
  Buffer bytes;
};

std::vector<Line> lines_of(dataplane::Trace& trace) {
  std::vector<Line> lines;
  trace.drain([&](const dataplane::TraceEvent& event) {
    lines.push_back({event, {event.frame.begin(), event.frame.end()}});
  });
  return lines;
}

SYNGATE_ON_BOTH_BUILDS(Tracing);

TEST_P(Tracing, ShowsAFrameItsReasonAndItsReply) {
  rig.serve(stateless_service());
  const auto trace = rig.gate.trace({.bytes = 9999});
  const Segment request = syn(Family::v6, option::fastopen());
  const Outcome outcome = rig.run(request);
  pollfd readable{trace->fd(), POLLIN, 0};
  EXPECT_EQ(poll(&readable, 1, 30'000), 1);

  const auto lines = lines_of(*trace);
  ASSERT_EQ(lines.size(), 2U);
  EXPECT_EQ(lines[0].reason, SG_REASON_SYN_COOKIE);
  EXPECT_EQ(lines[0].events, 1U << SG_EVENT_FASTOPEN_REQUEST);
  EXPECT_EQ(lines[0].service, web);
  EXPECT_EQ(lines[0].flow, flow_of(request));
  EXPECT_EQ(lines[0].tcp_flags, frames::syn);
  EXPECT_EQ(lines[0].bytes, frames::build(request));
  EXPECT_FALSE(lines[0].outgoing);
  EXPECT_LT(std::chrono::abs(lines[0].time - std::chrono::system_clock::now()), 5min);
  EXPECT_TRUE(lines[1].outgoing);
  EXPECT_EQ(lines[1].bytes, outcome.frame);
}

TEST_P(Tracing, ShowsOnlyTheFramesThatMatchItsFilter) {
  rig.serve(stateless_service());
  Segment elsewhere = syn();
  elsewhere.destination.port = 22;
  const auto count = [&](const dataplane::TraceFilter& filter) {
    const auto trace = rig.gate.trace(filter);
    rig.run(third_ack(syn(Family::v4, {}, 1), 5));
    rig.run(third_ack(syn(Family::v6, {}, 2), 5));
    rig.run(elsewhere);
    return lines_of(*trace).size();
  };
  EXPECT_EQ(count({}), 2U);
  EXPECT_EQ(count({.service = web}), 2U);
  EXPECT_EQ(count({.service = 0}), 0U);
  EXPECT_EQ(count({.peer = {{frames::address("198.18.0.0"), 120}}}), 1U);
  EXPECT_EQ(count({.peer = {{frames::address("2001:db8::1"), 128}}}), 1U);
  EXPECT_EQ(count({.peer = {{frames::address("2001:db9::"), 32}}}), 0U);
  EXPECT_EQ(count({.port = 2}), 1U);
  EXPECT_EQ(count({.port = 22, .reasons = {SG_REASON_NOT_OURS}}), 1U);
  EXPECT_EQ(count({.reasons = {SG_REASON_DENIED}}), 0U);
}

TEST_P(Tracing, CountsWhatTheRateOrAFullRingLoses) {
  rig.serve(stateless_service());
  const Buffer forged = frames::build(third_ack(syn(), 5));
  constexpr std::size_t sent = 14'000;
  for (const std::uint32_t per_second : {5U, 1'000'000U}) {
    const auto trace = rig.gate.trace({.per_second = per_second, .bytes = 20});
    for (std::size_t i = 0; i < sent; ++i) {
      Buffer frame = forged;
      rig.send(frame);
    }
    const auto lines = lines_of(*trace);
    ASSERT_GE(lines.size(), 5U);
    EXPECT_LT(lines.size(), per_second == 5 ? 500U : 1400U);
    EXPECT_EQ(lines.size() + trace->lost(), sent);
    EXPECT_EQ(lines[0].bytes.size(), 20U);
    EXPECT_EQ(lines[0].length, forged.size());
  }
  EXPECT_EQ(rig.gate.counters(web).reasons[SG_REASON_BAD_COOKIE], 2 * sent);
}

TEST_P(Tracing, RunsOneAtATimeAndLeavesNothingBehind) {
  rig.serve(stateless_service());
  auto trace = rig.gate.trace({});
  EXPECT_THROW(rig.gate.trace({}), sys::Error);
  rig.run(syn());
  trace.reset();
  rig.run(syn());
  EXPECT_THAT(lines_of(*rig.gate.trace({})), testing::IsEmpty());
}

}  // namespace
}  // namespace syngate::gate_test
