// What BBR and pacing achieve on particular paths, in simulated time.

#include "sim/fixture.hpp"
#include "sim/pair.hpp"

namespace syngate::sim {
namespace {

constexpr std::size_t endless = std::size_t{1} << 40;

class BbrPaths : public testing::Test, public Pair {
 protected:
  BbrPaths() { listen({{.congestion = Congestion::bbr}}); }

  const Talker& begin_download(const ConnectOptions& options = {}) {
    return *start(Conversation::of(100, endless), options).client;
  }
  /// The Mbit/s that `reader` gets in the coming `time`.
  double goodput(const Talker& reader, Duration time) {
    const std::size_t before = reader.heard();
    world.run_for(time);
    EXPECT_EQ(reader.fault(), "");
    return 8.0 * static_cast<double>(reader.heard() - before) / static_cast<double>(time.count());
  }
  engine::SubflowReport sender() { return server.engine().connections(1).at(0).subflows.at(0); }
  [[nodiscard]] double retransmitted_share() const {
    return static_cast<double>(server.count(Counter::segments_retransmitted)) /
           static_cast<double>(server.count(Counter::segments_sent));
  }
};

/// 20 Mbit/s, which carry 19.1 of payload.
constexpr Impairments bottleneck{.delay = 20ms, .bits_per_second = 20'000'000, .queue = 40ms};

Impairments with_loss(Impairments path, double loss) {
  path.loss = loss;
  return path;
}

TEST_F(BbrPaths, ItFillsADeepBufferedLinkAndLeavesItsQueueShort) {
  add_path(0, {.delay = 20ms, .bits_per_second = 20'000'000, .queue = 1s});
  const Talker& reader = begin_download();
  world.run_for(2s);
  for (int i = 0; i < 10; ++i) {
    EXPECT_GT(goodput(reader, 320ms), 18.5);
    EXPECT_LT(sender().rtt, 55ms);
  }
  EXPECT_EQ(server.count(Counter::segments_retransmitted), 0U);
}

TEST_F(BbrPaths, RandomLossCostsLittleMoreThanTheLostSegments) {
  add_path(0, with_loss(bottleneck, 0.03));
  const Talker& reader = begin_download();
  world.run_for(1s);
  EXPECT_GT(goodput(reader, 6s), 17.5);
  EXPECT_LT(retransmitted_share(), 0.05);
}

TEST_F(BbrPaths, MakingUpForRandomLossLeavesNoStandingQueue) {
  add_path(0, {.delay = 10ms, .loss = 0.03, .bits_per_second = 100'000'000});
  const Talker& reader = begin_download();
  world.run_for(1s);
  constexpr int samples = 300;
  Duration sum{};
  double speed = 0;
  for (int i = 0; i < samples; ++i) {
    speed += goodput(reader, 10ms) / samples;
    sum += sender().rtt;
  }
  EXPECT_GT(speed, 90);
  EXPECT_LT(sum / samples, 21'600us);
}

TEST_F(BbrPaths, AfterTheFirstWindowSegmentsLeaveAMillisecondsWorthAtATime) {
  std::map<Instant, int> bursts;
  add_path(0, bottleneck).back.middlebox = [&](Frame frame) {
    ++bursts[world.now()];
    return std::vector<Frame>{std::move(frame)};
  };
  const Talker& reader = begin_download();
  world.run_for(1s);
  bursts.clear();
  EXPECT_GT(goodput(reader, 1s), 18.5);
  for (const auto& [at, segments] : bursts) ASSERT_LE(segments, 2);
}

TEST_F(BbrPaths, ItFollowsTheBandwidthDownAndUp) {
  Link& down = add_path(0, bottleneck).back;
  const Talker& reader = begin_download();
  world.run_for(1s);
  down.impairments.bits_per_second = 5'000'000;
  world.run_for(3s);
  EXPECT_NEAR(static_cast<double>(sender().pacing_rate) * 8e-6, 4.8, 1.3);
  down.impairments.bits_per_second = 20'000'000;
  world.run_for(3s);
  EXPECT_GT(goodput(reader, 1s), 18.5);
}

TEST_F(BbrPaths, ItDrainsTheQueueEveryTenSecondsAndLearnsALongerPath) {
  const World::Path path = add_path(0, {.delay = 15ms, .bits_per_second = 10'000'000});
  const Talker& reader = begin_download();
  world.run_for(1s);
  path.forth.impairments.delay = path.back.impairments.delay = 50ms;
  const auto probing = [&] { return sender().congestion_window == 4U * sender().mss; };
  EXPECT_TRUE(world.run_until(probing, 10s));
  world.run_for(2s);
  EXPECT_GT(goodput(reader, 1s), 9);
}

TEST_F(BbrPaths, APolicerIsRecognisedAndNoLongerOverrun) {
  // 4 Mbit/s with a bucket of 300 KB, before a link ten times as fast.
  double tokens = 300'000;
  Instant filled = world.now();
  add_path(0, {.delay = 20ms, .bits_per_second = 40'000'000}).back.middlebox = [&](Frame frame) {
    const auto earned = (world.now() - std::exchange(filled, world.now())).count();
    tokens = std::min(tokens + 0.5 * static_cast<double>(earned), 300'000.0);
    if (tokens < static_cast<double>(frame.size())) return std::vector<Frame>{};
    tokens -= static_cast<double>(frame.size());
    return std::vector<Frame>{std::move(frame)};
  };
  const Talker& reader = begin_download();
  world.run_for(3s);
  const auto before = server.count(Counter::segments_retransmitted);
  EXPECT_GT(goodput(reader, 6s), 3.4);
  EXPECT_LT(server.count(Counter::segments_retransmitted) - before, 400U) << "of 2,000 delivered";
}

TEST_F(BbrPaths, TwoFlowsShareALinkEvenly) {
  add_path(0, bottleneck);
  const Talker& first = begin_download();
  world.run_for(1s);
  const Talker& second = begin_download();
  world.run_for(12s);
  const std::size_t before = first.heard();
  const double share = goodput(second, 4s);
  EXPECT_NEAR(share, 9.5, 3);
  EXPECT_GT(share + 8.0 * static_cast<double>(first.heard() - before) / 4e6, 18);
}

TEST_F(BbrPaths, ItIsBackAtFullSpeedSoonAfterAnOutage) {
  const World::Path path = add_path(0, bottleneck);
  const Talker& reader = begin_download();
  world.run_for(1s);
  path.set_cut(true);
  world.run_for(1min);
  path.set_cut(false);
  const std::size_t before = reader.heard();
  ASSERT_TRUE(world.run_until([&] { return reader.heard() > before; }, 1min));
  world.run_for(1s);
  EXPECT_GT(goodput(reader, 1s), 17.5) << "of 17.8, since the timeouts have lowered the MSS";
}

TEST_F(BbrPaths, SubflowsFillTwoUnequalLossyPaths) {
  add_path(0, {.delay = 10ms, .loss = 0.01, .bits_per_second = 25'000'000, .queue = 20ms});
  add_path(2, {.delay = 40ms, .loss = 0.01, .bits_per_second = 10'000'000, .queue = 80ms});
  listen({{.mptcp = {.enabled = true, .addresses = {{server_address(2)}}},
           .congestion = Congestion::bbr}});
  const Talker& reader =
      begin_download({{.mptcp = {.enabled = true, .addresses = {{client_address(2)}}}}});
  world.run_for(2s);
  EXPECT_GT(goodput(reader, 5s), 29) << "of 32.9";
}

TEST_F(BbrPaths, AConnectionThatHasSentAllHoldsNoTimer) {
  add_path(0, bottleneck);
  auto planned = Conversation::of(100, 500'000);
  planned.client_script.closes_last = planned.server_script.closes_last = true;
  const Talker& reader = *start(std::move(planned)).client;
  ASSERT_TRUE(world.run_until([&] { return server.engine().pacing(); }, 1s));
  ASSERT_TRUE(world.run_until([&] { return reader.heard() == 500'000; }, 1min));
  world.run_for(1s);
  EXPECT_FALSE(server.engine().pacing());
  EXPECT_EQ(server.deadline(), never);
}

TEST_F(BbrPaths, PacingAddsLittleToTheFourRoundTripsOfAShortReply) {
  add_path(0, {.delay = 25ms, .bits_per_second = 100'000'000});
  listen({{.fastopen = true, .congestion = Congestion::bbr}});
  const auto fetch = [&] {
    const Instant begin = world.now();
    const Talker& reader = *start(Conversation::of(100, 100'000), {{.fastopen = true}}).client;
    EXPECT_TRUE(world.run_until([&] { return reader.heard() == 100'000; }, 1s));
    return world.now() - begin;
  };
  fetch();  // For the cookie.
  EXPECT_LT(fetch(), 208ms);
}

TEST_F(BbrPaths, RandomLossDoesNotEndStartupOnALongPath) {
  add_path(0, {.delay = 50ms, .loss = 0.03, .bits_per_second = 50'000'000, .queue = 50ms});
  const Talker& reader = begin_download();
  world.run_for(2s);
  EXPECT_GT(goodput(reader, 3s), 40);
}

}  // namespace
}  // namespace syngate::sim
