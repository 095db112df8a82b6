// The limit on pending Fast Open requests.
#include <fmt/core.h>
#include <sched.h>

#include <barrier>
#include <thread>

#include "net/wait.hpp"
#include "rig.hpp"

namespace syngate::gate_test {
namespace {

using testing::ElementsAre;
using testing::IsEmpty;

SYNGATE_ON_BOTH_BUILDS(Pending);

dataplane::Service limited_to(std::uint32_t limit, std::chrono::milliseconds timeout = 1h) {
  auto service = stateless_service();
  service.fastopen_pending = limit;
  service.options.fastopen_timeout = timeout;
  return service;
}

Segment completing_ack(const Segment& request, std::uint32_t iss) {
  Segment ack = third_ack(request, iss);
  ack.seq += static_cast<std::uint32_t>(request.payload.size());
  return ack;
}

// Only XDP shows the sequence number that it chose.
class Completing : public testing::Test {
 protected:
  /// Sends the request, and returns the ACK that would complete it.
  Segment open(const Segment& request) {
    return completing_ack(request, rig.run(request).admission.value().iss);
  }

  Rig rig{Build::xdp_kernel};
};

Segment covering(Segment ack, std::uint32_t more) {
  ack.ack += more;
  return ack;
}

// Sends the frames from one thread on each CPU that the test may use, all at once.
void send_on_every_cpu(const Rig& rig, const std::vector<Buffer>& frames) {
  cpu_set_t allowed;
  ASSERT_EQ(sched_getaffinity(0, sizeof allowed, &allowed), 0);
  std::barrier start(CPU_COUNT(&allowed));
  std::vector<std::jthread> threads;
  for (std::size_t cpu = 0; cpu < CPU_SETSIZE; ++cpu) {
    if (!CPU_ISSET(cpu, &allowed)) continue;
    threads.emplace_back([&, cpu] {
      cpu_set_t one{};
      CPU_SET(cpu, &one);
      EXPECT_EQ(sched_setaffinity(0, sizeof one, &one), 0);
      start.arrive_and_wait();
      for (Buffer frame : frames) rig.send(frame);
    });
  }
}

TEST_P(Pending, OverTheLimitOnlyTheSynIsAcknowledged) {
  rig.serve(limited_to(2));
  EXPECT_EQ(rig.run(fastopen_syn(1)).reason, "fastopen");
  EXPECT_EQ(rig.run(fastopen_syn(2, Family::v6)).reason, "fastopen");
  const Outcome over = rig.run(fastopen_syn(3));
  EXPECT_THAT(over.events, ElementsAre("fastopen_over_limit"));
  EXPECT_EQ(over.reply().ack, syn().seq + 1);
  EXPECT_EQ(rig.pending(), 2U);

  rig.gate.set_pending_limit(web, 3);
  EXPECT_EQ(rig.run(fastopen_syn(3)).reason, "fastopen");
  rig.gate.set_pending_limit(web, 0);
  EXPECT_EQ(rig.run(fastopen_syn(4)).reason, "syn_cookie");
}

TEST_P(Pending, EachServiceHasItsOwnLimit) {
  auto other = limited_to(1);
  other.listen = {{std::nullopt, 80}};
  rig.gate.set_services({{web, limited_to(1)}, {9, other}});
  rig.watched.emplace_back(9);
  Segment request = fastopen_syn();
  EXPECT_EQ(rig.run(request).reason, "fastopen");
  request.destination.port = 80;
  EXPECT_EQ(rig.run(request).reason, "fastopen");
  EXPECT_EQ(rig.gate.state(9).pending, 1U);
}

TEST_F(Completing, OnlyAVerifiedAckFreesASlotAndOnlyOnce) {
  rig.serve(limited_to(2));
  const Segment request = fastopen_syn(1);
  const Segment ack = open(request);
  rig.run(fastopen_syn(2));
  ASSERT_TRUE(rig.worker->adopt(flow_of(request)));
  for (const std::uint32_t off_by : {~0U, 4382U, 1U << 20, 1U << 31}) {
    EXPECT_THAT(rig.run(covering(ack, off_by)).events, IsEmpty());
  }
  Segment with_syn = ack;
  with_syn.flags |= frames::syn;
  rig.run(with_syn);
  EXPECT_EQ(rig.pending(), 2U);

  EXPECT_THAT(rig.run(ack).events, ElementsAre("fastopen_completed"));
  EXPECT_THAT(rig.run(ack).events, IsEmpty());
  EXPECT_EQ(rig.pending(), 1U);
}

TEST_F(Completing, TheAckMayCoverAnEarlyReplyAndItsFin) {
  auto service = limited_to(8);
  rig.serve(service);
  rig.run(covering(open(fastopen_syn(1)), 4380 + 1));
  EXPECT_EQ(rig.pending(), 0U);

  service.options.fastopen_early_reply = false;
  rig.serve(service);
  rig.run(covering(open(fastopen_syn(2)), 100));
  EXPECT_EQ(rig.pending(), 1U);
}

TEST_F(Completing, AResetRequestStaysCounted) {
  rig.serve(limited_to(1));
  const Segment request = fastopen_syn(1);
  const Segment ack = open(request);
  Segment reset = ack;
  reset.flags = frames::rst | frames::ack;
  reset.seq += 5000;
  EXPECT_THAT(rig.run(reset).events, IsEmpty());
  reset.seq -= 5000;
  EXPECT_THAT(rig.run(reset).events, ElementsAre("fastopen_reset"));
  rig.run(ack);
  EXPECT_EQ(rig.pending(), 1U);
  EXPECT_THAT(rig.run(fastopen_syn(2)).events, ElementsAre("fastopen_over_limit"));
}

TEST(PendingAdmission, ADuplicateTakesNoSecondSlotAndOpensNothingTwice) {
  Rig rig;
  rig.serve(limited_to(1));
  Segment request = fastopen_syn();
  request.options = join({request.options, option::mp_capable()});
  const sg_admission first = rig.run(request).admission.value();
  EXPECT_EQ(first.kind, SG_ADMIT_FASTOPEN);

  rig.set_keys(1, epoch_start + 80s);
  const Outcome copy = rig.run(request);
  EXPECT_THAT(copy.events, testing::Contains("fastopen_duplicate"));
  EXPECT_EQ(std::memcmp(&first, &copy.admission.value(), sizeof first), 0);
  ASSERT_TRUE(rig.worker->adopt(flow_of(request)));
  EXPECT_EQ(rig.run(request).reason, "segment");
  EXPECT_EQ(rig.pending(), 1U);

  rig.run(completing_ack(request, first.iss));
  rig.worker->release(flow_of(request));
  const Outcome late = rig.run(request);
  EXPECT_THAT(late.events, testing::Contains("fastopen_replay"));
  EXPECT_EQ(late.reply().ack, request.seq + 1);
  request.seq += 100'000;
  EXPECT_EQ(rig.run(request).reason, "fastopen");
}

TEST_F(Completing, ASlotTimesOutAndALateAckFreesNoOther) {
  rig.serve(limited_to(1, 100ms));
  const auto start = net::Clock::now();
  const Segment ack = open(fastopen_syn(1));
  ASSERT_TRUE(net::eventually([&] { return rig.pending() == 0; }));
  EXPECT_GE(net::Clock::now() - start, 50ms);
  rig.serve(limited_to(1));
  EXPECT_EQ(rig.run(fastopen_syn(2)).reason, "fastopen");
  rig.run(ack);
  EXPECT_EQ(rig.pending(), 1U);
}

TEST_F(Completing, TheLimitIsExactAcrossCpus) {
  rig.serve(limited_to(1000));
  std::vector<Buffer> requests;
  std::vector<Buffer> acks;
  requests.reserve(2000);
  acks.reserve(600);
  // Each is of another network. Two may yet share a cell, which the spare ones make up for.
  for (int i = 0; i < 2000; ++i) {
    requests.push_back(
        frames::build(fastopen_syn_from(rig, fmt::format("10.{}.{}.1", i / 256, i % 256))));
  }
  send_on_every_cpu(rig, {requests.begin(), requests.begin() + 600});
  EXPECT_EQ(rig.pending(), 600U);
  for (std::size_t i = 0; i < 600; ++i) {
    acks.push_back(frames::build(open(frames::parse(requests[i]))));
  }
  send_on_every_cpu(rig, requests);
  EXPECT_EQ(rig.pending(), 1000U);
  send_on_every_cpu(rig, acks);
  EXPECT_EQ(rig.pending(), 400U);
  EXPECT_EQ(rig.gate.counters(web).events[SG_EVENT_FASTOPEN_COMPLETED], 600U);
}

TEST(PendingTable, WhenItOverflowsTenfoldClientsAreServedAndNoSlotLeaks) {
  Rig rig(Build::xdp, {.connections = 64, .time_wait = 64, .handshakes = 256});
  rig.serve(limited_to(SG_MAX_PENDING, 300ms));
  for (std::uint16_t port = 1; port <= 2560; ++port) {
    Buffer frame = frames::build(fastopen_syn(port));
    rig.send(frame);
  }
  EXPECT_EQ(rig.gate.counters(web).reasons[SG_REASON_FASTOPEN], 2560U);
  EXPECT_GT(rig.gate.counters(web).events[SG_EVENT_FASTOPEN_DISPLACED], 0U);
  const Segment honest = fastopen_syn();
  const std::uint32_t iss = rig.run(honest).admission.value().iss;
  EXPECT_THAT(rig.run(third_ack(honest, iss)).events, testing::Contains("fastopen_completed"));
  EXPECT_TRUE(net::eventually([&] { return rig.pending() == 0; }));
}

}  // namespace
}  // namespace syngate::gate_test
