// Two engines on paths that are unequal, strip options or reset subflows. A seed fixes everything.
#include <gmock/gmock.h>

#include "sim/fixture.hpp"
#include "sim/pair.hpp"

namespace syngate::sim {
namespace {

void strip_mptcp(Buffer& options) {
  for (auto at = options.begin(); at < options.end() && *at != 0;) {
    const int size = *at == 1 ? 1 : at[1];
    if (*at == 30) std::fill_n(at, size, 1);
    at += size;
  }
}

/// Passes `spared` frames, and strips all that follow.
Middlebox stripping_after(std::uint64_t spared) {
  return [spared, seen = std::uint64_t{0}](const Frame& frame) mutable {
    auto segment = frames::parse(frame);
    if (seen++ >= spared) strip_mptcp(segment.options);
    return std::vector<Frame>{frames::build(segment)};
  };
}

/// Turns one segment into a reset.
Middlebox resetting_after(std::uint64_t spared) {
  return [spared, seen = std::uint64_t{0}](const Frame& frame) mutable {
    auto segment = frames::parse(frame);
    if (seen++ == spared) {
      segment.flags = frames::rst;
      segment.options = segment.payload = {};
    }
    return std::vector<Frame>{frames::build(segment)};
  };
}

// Keep-alives end a side whose peer's reset was lost.
ConnectOptions listen_on_two_paths(Pair& pair) {
  pair.listen(
      {{.mptcp = {.enabled = true, .addresses = {{server_address(2)}}}, .keepalive = 5min}});
  return {{.mptcp = {.enabled = true, .addresses = {{client_address(2)}}}, .keepalive = 5min}};
}

Conversation random_conversation(Random& random) {
  const auto length = [&] {
    return random.between(1, random.pick<std::size_t>({10, 3000, 30'000, 150'000}));
  };
  const std::size_t request = length();
  auto planned = Conversation::of(request, length() - 1, random.next());
  planned.server_script.speaks_after = random.pick<std::size_t>({0, request});
  (random.chance(0.5) ? planned.client_script : planned.server_script).closes_last =
      random.chance(0.5);
  return planned;
}

/// What went wrong when the first path began to strip options, at a random frame.
std::string converse_through_stripping(std::uint64_t seed) {
  Random random(seed);
  Pair pair(seed);
  const Impairments impairments{.loss = random.pick({0.0, 0.0, 0.05}),
                                .reordering = random.pick({0.0, 0.0, 0.1})};
  const auto path = pair.add_path(0, impairments);
  if (random.chance(0.3)) pair.add_path(2, impairments);
  const auto directions = random.between(1, 3);
  for (const unsigned direction : {1U, 2U}) {
    const auto spared = random.between(1, random.pick<std::uint64_t>({3, 10, 60}));
    if ((directions & direction) == 0) continue;
    (direction == 1 ? path.forth : path.back).middlebox = stripping_after(spared);
  }
  pair.server.gate.stateless = random.chance(0.5);
  auto options = listen_on_two_paths(pair);
  options.mptcp.checksum = random.chance(0.3);
  pair.start(random_conversation(random), options);
  auto faults = pair.finish();
  EXPECT_EQ(pair.wind_up(), "");
  return faults;
}

TEST(MptcpBadPaths, StrippingThatBeginsAtAnyTimeGivesTheWholeStreamOrAnError) {
  constexpr std::uint64_t seeds = 400;
  std::uint64_t whole = 0;
  for (std::uint64_t seed = 0; seed < seeds; ++seed) {
    SCOPED_TRACE(seed);
    const auto faults = converse_through_stripping(seed);
    EXPECT_THAT(faults, testing::Not(testing::ContainsRegex("wrong|more bytes|clean end|open")));
    whole += faults.empty();
  }
  EXPECT_GT(whole, seeds * 8 / 10);
}

TEST(MptcpBadPaths, AConversationOutlivesAMiddleboxThatResetsItsOnlySubflow) {
  Pair pair;
  const auto path = pair.add_path(0);
  const auto options = listen_on_two_paths(pair);
  path.forth.middlebox = resetting_after(40);
  pair.start(Conversation::of(300'000, 300'000), options);
  EXPECT_EQ(pair.finish(1min), "");
  EXPECT_EQ(pair.server.count(Counter::mptcp_joins), 1);
  EXPECT_EQ(pair.wind_up(), "");
}

Duration download_time(std::size_t buffer, const Impairments* second_path) {
  constexpr std::size_t size = 10'000'000;
  Pair pair(1, {.limits = {.connection_buffer = buffer}});
  pair.add_path(0, {.delay = 10ms, .bits_per_second = 20'000'000, .queue = 30ms});
  if (second_path != nullptr) pair.add_path(2, *second_path);
  const auto options = listen_on_two_paths(pair);
  const Instant begin = pair.world.now();
  const Talker& reader = *pair.start(Conversation::of(100, size), options).client;
  EXPECT_TRUE(pair.world.run_until([&] { return reader.heard() == size; }, 10min));
  return pair.world.now() - begin;
}

TEST(MptcpBadPaths, ASlowSecondPathDoesNotHoldUpTheFirst) {
  const std::vector<Impairments> slow{{.delay = 100ms, .bits_per_second = 2'000'000, .queue = 1s},
                                      {.delay = 40ms, .bits_per_second = 5'000'000, .queue = 500ms},
                                      {.delay = 15ms, .bits_per_second = 1'000'000, .queue = 2s},
                                      {.delay = 30ms, .loss = 0.05, .bits_per_second = 5'000'000}};
  for (const std::size_t buffer : {131'072U, 4'194'304U}) {
    const auto alone = download_time(buffer, nullptr);
    for (const auto& second : slow) EXPECT_LT(download_time(buffer, &second), alone * 11 / 10);
  }
}

}  // namespace
}  // namespace syngate::sim
