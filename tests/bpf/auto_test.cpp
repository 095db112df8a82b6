// `syn_cookies = "auto"`.
#include <set>
#include "dataplane/object.hpp"

#include "net/wait.hpp"
#include "rig.hpp"
#include "syngate/abi/state.h"

namespace syngate::gate_test {
namespace {

SYNGATE_ON_BOTH_BUILDS(Auto);

bool goes_stateless(Rig& rig) {
  for (std::uint16_t port = 1; port < 2000; ++port) {
    if (rig.run(syn(Family::v4, {}, port)).reason == "syn_cookie") return true;
  }
  return false;
}

TEST(AutoAdmission, ACalmSynComesWithWhatTheEngineNeeds) {
  Rig rig;
  auto service = stateless_service();
  service.always_stateless = false;
  rig.serve(service);
  const Segment request =
      syn(Family::v6, join({option::linux_syn(), option::fastopen(), option::mp_capable()}));
  const sg_admission first = rig.run(request).admission.value();
  EXPECT_EQ(first.kind, SG_ADMIT_SYN);
  EXPECT_EQ(first.service, web);
  EXPECT_EQ(first.irs, request.seq);
  EXPECT_EQ(first.flags, SG_ADMIT_F_MPTCP | SG_ADMIT_F_NEW_COOKIE);
  EXPECT_NE(first.mptcp_key, 0U);
  EXPECT_EQ(frames::slice(first.fastopen_cookie, 0, 8), linux_cookie(Family::v6));
  EXPECT_EQ(rig.run(request).admission.value().mptcp_key, first.mptcp_key);
  EXPECT_EQ(rig.run(third_ack(request, first.iss)).admission.value().kind, SG_ADMIT_STRAY);
}

TEST(AutoAdmission, AFlowsSequenceNumbersFollowTheClockAndNoOtherFlows) {
  Rig rig;
  auto service = stateless_service();
  service.always_stateless = false;
  rig.serve(service);
  const auto iss_for = [&](const Segment& request) {
    return rig.run(request).admission.value().iss;
  };
  Segment later = fastopen_syn(40'000);
  later.seq += 12'345;

  const auto start = net::Clock::now();
  const std::uint32_t first = iss_for(syn());
  rig.set_keys(2, epoch_start + 1h);
  const std::uint32_t second = iss_for(later);
  const auto ticks = static_cast<std::uint32_t>((net::Clock::now() - start) / 64ns) + 1;
  EXPECT_GT(second - first, 0U);
  EXPECT_LE(second - first, ticks);

  std::set<std::uint32_t> quarters;
  for (std::uint16_t port = 1; port <= 100; ++port)
    quarters.insert(iss_for(fastopen_syn(port)) >> 30);
  EXPECT_EQ(quarters.size(), 4U);
}

TEST_P(Auto, GoesStatelessAboveTheRateAndComesBack) {
  auto service = calm_service();
  service.syn_rate_threshold = 50;
  service.stateless_hold = 200ms;
  rig.serve(service);
  EXPECT_EQ(rig.run(syn()).reason, "syn");
  EXPECT_FALSE(rig.gate.state(web).stateless);
  EXPECT_TRUE(goes_stateless(rig));
  EXPECT_EQ(rig.gate.counters(web).events[SG_EVENT_WENT_STATELESS], 1U);
  EXPECT_TRUE(net::eventually([&] { return !rig.gate.state(web).stateless; }));
  EXPECT_EQ(rig.run(syn()).reason, "syn");
}

TEST_P(Auto, SumsTheWorkersHalfOpenCountsAndEndsOnlyBelowHalf) {
  auto service = calm_service();
  service.half_open_threshold = 100;
  service.stateless_hold = 1h;
  rig.serve(service);
  const auto second = rig.gate.worker_tables(1);
  rig.worker->set_half_open(web, 60);
  second->set_half_open(web, 40);
  EXPECT_EQ(rig.run(syn()).reason, "syn");
  second->set_half_open(web, 41);
  EXPECT_EQ(rig.gate.state(web).half_open, 101U);
  EXPECT_THAT(rig.run(syn()).events, testing::ElementsAre("went_stateless"));
  EXPECT_TRUE(rig.gate.state(web).stateless);

  // The deadline shows whether a SYN prolongs the stateless time, with no need to wait it out.
  const dataplane::MappedMemory memory(rig.gate.map(".bss"), sizeof(sg_state), "the gate's state");
  const sg_state& state = memory.as<sg_state>()[0];
  const auto next_counted_syn_prolongs = [&] {
    const __u64 deadline = state.services[web].stateless_until;
    const __u64 window = state.loads[web].window_end;
    EXPECT_TRUE(net::eventually([&] {
      EXPECT_EQ(rig.run(syn()).reason, "syn_cookie");
      return state.loads[web].window_end != window;
    }));
    return state.services[web].stateless_until > deadline;
  };
  second->set_half_open(web, 0);
  EXPECT_TRUE(next_counted_syn_prolongs());
  rig.worker->set_half_open(web, 50);
  EXPECT_FALSE(next_counted_syn_prolongs());
}

TEST_P(Auto, AcceptsCookiesOnlyWhileAnIssuedOneCanBeLive) {
  Rig fleet(Build::xdp);
  fleet.serve(stateless_service());
  const Segment true_cookie = third_ack(syn(), fleet.syn_ack(syn()).seq);
  Segment forged = true_cookie;
  forged.source.port++;

  auto service = calm_service();
  service.syn_rate_threshold = 50;
  service.stateless_hold = 0ms;
  rig.serve(service);
  EXPECT_EQ(rig.run(true_cookie).reason, "stray");
  ASSERT_TRUE(goes_stateless(rig));
  ASSERT_TRUE(net::eventually([&] { return !rig.gate.state(web).stateless; }));
  EXPECT_EQ(rig.run(true_cookie).reason, "cookie");
  EXPECT_EQ(rig.run(forged).reason, "bad_cookie");
  rig.set_keys(1, epoch_start + 120s);
  EXPECT_EQ(rig.run(forged).reason, "stray");
}

TEST(AutoAdmission, AnAckFloodOnACalmServiceReachesWorkersOnlyAtABoundedRate) {
  Rig rig;
  rig.serve(calm_service());
  const Buffer stray = frames::build(third_ack(syn(), 5));
  const auto start = net::Clock::now();
  ASSERT_TRUE(net::eventually([&] {
    for (int i = 0; i < 10'000; ++i) {
      Buffer frame = stray;
      rig.send(frame);
    }
    return rig.gate.counters(web).reasons[SG_REASON_STRAY_LIMIT] > 0;
  }));
  const auto windows = static_cast<std::uint64_t>((net::Clock::now() - start) / 90ms + 2);
  EXPECT_LE(rig.gate.counters(web).reasons[SG_REASON_STRAY], 1000 * windows);
  EXPECT_EQ(rig.run(syn()).reason, "syn");
  EXPECT_TRUE(net::eventually([&] { return rig.run(stray).reason == "stray"; }));
}

TEST_P(Auto, WhileStatelessNoForgedAckReachesAWorker) {
  auto service = calm_service();
  service.syn_rate_threshold = 50;
  service.stateless_hold = 1h;
  rig.serve(service);
  ASSERT_TRUE(goes_stateless(rig));
  for (std::uint32_t guess = 0; guess < 256; ++guess) {
    EXPECT_EQ(rig.run(third_ack(syn(), guess * 0x01010101)).reason, "bad_cookie");
  }
}

}  // namespace
}  // namespace syngate::gate_test
