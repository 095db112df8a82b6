// What two engines achieve on particular paths, in simulated time.

#include "sim/fixture.hpp"
#include "sim/pair.hpp"

namespace syngate::sim {
namespace {

class Paths : public testing::Test, public Pair {
 protected:
  void TearDown() override { EXPECT_EQ(wind_up(), ""); }

  /// How long a download of `size` bytes takes, from connect() to its last byte.
  Duration download(std::size_t size, const ConnectOptions& options = {}, unsigned network = 0) {
    auto planned = Conversation::of(100, size);
    planned.server_script.speaks_after = 100;
    const Instant begin = world.now();
    const Conversation& started = start(std::move(planned), options, network);
    world.run_until([&] { return started.client->heard() == size; }, 1h);
    const Duration taken = world.now() - begin;
    EXPECT_EQ(finish(), "");
    return taken;
  }

  /// Starts a long download and takes the path away for `outage` in its middle.
  Conversation& interrupt(const std::optional<UtoPolicy>& server_policy,
                          const std::optional<UtoPolicy>& client_policy, Duration outage) {
    const World::Path path = add_path(0);
    listen({{.uto = server_policy}});
    Conversation& started = start(Conversation::of(100, 500'000), {{.uto = client_policy}});
    world.run_until([&] { return started.client->heard() > 50'000; }, 1min);
    path.set_cut(true);
    world.run_for(outage);
    path.set_cut(false);
    return started;
  }

  void use_two_paths(ConnectOptions& options) {
    listen({{.mptcp = {.enabled = true, .addresses = {{server_address(2)}}}}});
    options.mptcp = {.enabled = true, .addresses = {{client_address(2)}}};
  }
};

Middlebox dropping(bool (*drops)(const frames::Segment&)) {
  return [drops](Frame frame) {
    return drops(frames::parse(frame)) ? std::vector<Frame>{}
                                       : std::vector<Frame>{std::move(frame)};
  };
}

double utilisation(std::size_t size, Duration taken, std::uint64_t bits_per_second) {
  return 8e6 * static_cast<double>(size) / static_cast<double>(taken.count()) /
         static_cast<double>(bits_per_second);
}

TEST_F(Paths, AReplyTakesOneRoundTripWithFastOpenAndTwoWithout) {
  add_path(0, {.delay = 25ms});
  listen({{.fastopen = true}});
  EXPECT_TRUE(is_about(download(500), 100ms));
  EXPECT_TRUE(is_about(download(500, {{.fastopen = true}}), 100ms));
  EXPECT_TRUE(is_about(download(500, {{.fastopen = true}}), 50ms));
}

TEST_F(Paths, OnlyTheFirstConnectionPaysForABoxThatDropsFastOpenSyns) {
  add_path(0, {.delay = 25ms}).forth.middlebox = dropping(
      [](const frames::Segment& one) { return one.option(option::kind_fastopen).has_value(); });
  listen({{.fastopen = true}});
  EXPECT_GT(download(500, {{.fastopen = true}}), 1s);
  EXPECT_TRUE(is_about(download(500, {{.fastopen = true}}), 100ms));
}

TEST_F(Paths, OnlyTheFirstConnectionPaysForABoxThatDropsSynsWithData) {
  add_path(0, {.delay = 25ms}).forth.middlebox = dropping([](const frames::Segment& one) {
    return (one.flags & frames::syn) != 0 && !one.payload.empty();
  });
  listen({{.fastopen = true}});
  download(500, {{.fastopen = true}});
  EXPECT_GT(download(500, {{.fastopen = true}}), 150ms);
  EXPECT_TRUE(is_about(download(500, {{.fastopen = true}}), 100ms));
}

TEST_F(Paths, FastOpenMptcpAndUserTimeoutWorkTogetherWhileStateless) {
  add_path(0);
  const StreamOptions all{.fastopen = true, .mptcp = {.enabled = true}, .uto = UtoPolicy{}};
  server.gate.stateless = true;
  listen({all});
  download(500, {all});
  const Conversation& second = start(Conversation::of(100, 20'000), {all});
  EXPECT_EQ(finish(), "");
  for (const Talker* side : {second.client.get(), second.server.get()}) {
    EXPECT_TRUE(side->facts().fastopen);
    EXPECT_TRUE(side->facts().mptcp);
    EXPECT_EQ(side->facts().peer_timeout, 300s);
  }
}

TEST_F(Paths, AnOutageEndsAConnectionWithTheDefaultTimeout) {
  EXPECT_EQ(interrupt({}, {}, 40min).server->error(), StreamError::timed_out);
}

TEST_F(Paths, TheClientsLongTimeoutCarriesTheServerThroughTheSameOutage) {
  interrupt(UtoPolicy{}, UtoPolicy{.advertise = 1h}, 40min);
  EXPECT_EQ(finish(), "");
}

TEST_F(Paths, ABoxThatDropsTheUserTimeoutOptionDelaysButDoesNotStopAConnection) {
  const World::Path path = add_path(0);
  path.forth.middlebox = path.back.middlebox =
      dropping([](const frames::Segment& one) { return one.option(option::kind_uto).has_value(); });
  listen({{.uto = UtoPolicy{}}});
  EXPECT_LT(download(50'000, {{.uto = UtoPolicy{}}}), 1min);
  EXPECT_GT(client.count(Counter::uto_disabled), 0U);
}

TEST_F(Paths, ATransferCrossesAnMtuBlackHole) {
  add_path(0, {.mtu = 1400});
  add_path(2, {.mtu = 1280});
  listen();
  EXPECT_LT(download(200'000, {}, 0), 15s);
  EXPECT_LT(download(200'000, {}, 2), 15s);
  EXPECT_GE(server.count(Counter::path_mtu_black_holes), 2U);
}

TEST_F(Paths, BothControllersFillABottleneck) {
  constexpr std::size_t size = 6'000'000;
  constexpr std::uint64_t rate = 10'000'000;
  add_path(0, {.delay = 10ms, .bits_per_second = rate, .queue = 20ms});
  for (const Congestion congestion : {Congestion::cubic, Congestion::newreno}) {
    listen({{.congestion = congestion}});
    EXPECT_GT(utilisation(size, download(size), rate), 0.88);
  }
  EXPECT_EQ(server.count(Counter::timeouts), 0U);
}

TEST_F(Paths, PacingLetsCubicFillALongPathWithAShallowBuffer) {
  add_path(0, {.delay = 50ms, .bits_per_second = 100'000'000, .queue = 2ms});
  listen({{.congestion = Congestion::cubic}});
  // In bursts, slow start ends in a loss at 7 Mbit/s.
  EXPECT_LT(download(20'000'000), 4s);
}

TEST_F(Paths, BuffersGrowToFillALongFatPath) {
  constexpr std::size_t size = 20'000'000;
  add_path(0, {.delay = 50ms, .bits_per_second = 200'000'000, .queue = 100ms});
  listen();
  // With windows of 256 KiB this would take 7.6 s.
  EXPECT_LT(download(size), 2500ms);
}

TEST_F(Paths, RandomLossIsRepairedAlmostWithoutTimeoutsOrWaste) {
  add_path(0, {.delay = 10ms}).forth.impairments.loss = 0.01;
  add_path(1, {.delay = 10ms}).back.impairments.loss = 0.02;
  listen();
  download(1'000'000, {}, 0);
  EXPECT_LE(server.count(Counter::segments_retransmitted), 2U) << "lost ACKs need no repair";
  download(3'000'000, {}, 1);
  EXPECT_GT(server.count(Counter::recoveries), 10U);
  EXPECT_LE(server.count(Counter::timeouts), 3U);
  EXPECT_LT(server.count(Counter::segments_retransmitted), 3'000'000 / 1448 * 3 / 100);
}

TEST_F(Paths, SteadyReorderingCausesFewRetransmissions) {
  add_path(0, {.delay = 20ms, .reordering = 0.1, .reorder_delay = 8ms});
  listen();
  download(3'000'000);
  EXPECT_LT(server.count(Counter::segments_retransmitted), 3'000'000 / 1448 / 100);
}

TEST_F(Paths, TwoEqualPathsCarryAlmostTwiceOne) {
  const Impairments limited{.delay = 10ms, .bits_per_second = 10'000'000, .queue = 30ms};
  add_path(0, limited);
  add_path(2, limited);
  ConnectOptions multipath;
  use_two_paths(multipath);
  // Several sizes, since a transfer that happens to lose its last segment waits for a timer.
  Duration one{};
  Duration two{};
  for (const std::size_t size : {7'000'000U, 8'000'000U, 9'000'000U}) {
    one += download(size);
    two += download(size, multipath);
  }
  EXPECT_LT(two * 18, one * 10);
}

TEST_F(Paths, AMultipathTransferCarriesOnWithinTwoSecondsOfACut) {
  constexpr std::size_t size = 2'000'000;
  const Impairments limited{.delay = 10ms, .bits_per_second = 10'000'000};
  const World::Path first = add_path(0, limited);
  add_path(2, limited);
  ConnectOptions multipath;
  use_two_paths(multipath);
  const Talker& reader = *start(Conversation::of(100, size), multipath).client;
  ASSERT_TRUE(world.run_until([&] { return reader.heard() > size / 2; }, 1min));
  first.set_cut(true);
  const std::size_t beyond_flight = reader.heard() + 300'000;
  EXPECT_TRUE(world.run_until([&] { return reader.heard() > beyond_flight; }, 2s));
  EXPECT_EQ(finish(), "");
}

}  // namespace
}  // namespace syngate::sim
