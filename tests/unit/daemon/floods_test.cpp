// The log of floods and the table of their sources, on a fake clock.
#include <gmock/gmock.h>

#include "daemon/flood_log.hpp"
#include "daemon/source_table.hpp"

namespace syngate::daemon {
namespace {

using namespace std::chrono_literals;

class FloodLines : public testing::Test {
 protected:
  /// Lets some seconds pass at one rate, in each of which 10 clients are served.
  void pass(int seconds, std::uint64_t rate, bool stateless) {
    for (int i = 0; i < seconds; ++i) {
      now.time += 1s;
      now.counts.syns += rate;
      if (stateless) now.counts.answered += rate;
      if (stateless) now.counts.clients += 10;
      now.stateless = stateless;
      for (const LogLine& line : log.observe("web", now)) lines.push_back(line.text);
    }
  }

  FloodReading now;
  FloodLog log{now};
  std::vector<std::string> lines;
};

TEST_F(FloodLines, OneLineBeginsAFloodAndOneEndsIt) {
  pass(10, 50, false);
  pass(3, 20'000, true);
  pass(1, 90'000, true);
  pass(5, 0, true);
  ASSERT_THAT(lines, testing::ElementsAre(testing::StartsWith("web is now stateless: 20000 SYNs")));
  pass(100, 50, false);
  ASSERT_EQ(lines.size(), 2U);
  EXPECT_EQ(lines[1],
            "web is calm again after 9s: peak 90000 SYNs/s, 150000 SYNs answered with cookies, 90 "
            "client(s) served");
}

TEST_F(FloodLines, AnHourOfFlappingTakesFourLines) {
  for (int wave = 0; wave < 360; ++wave) {
    pass(6, 1000, true);
    pass(4, 0, false);
  }
  pass(60, 0, false);
  ASSERT_EQ(lines.size(), 4U);
  EXPECT_THAT(lines[3], testing::HasSubstr("and 359 waves: peak 1000 SYNs/s, 2154000 SYNs"));
}

TEST_F(FloodLines, FlappingAtAnyPeriodStaysWithinTwentyLinesAnHour) {
  for (const int pause : {20, 35, 55, 70, 130, 200, 290, 400, 700}) {
    lines.clear();
    for (int wave = 0; wave < 3600 / (pause + 6); ++wave) {
      pass(6, 1000, true);
      pass(pause, 0, false);
    }
    EXPECT_THAT(lines.size(), testing::AllOf(testing::Ge(2U), testing::Le(20U))) << pause;
    pass(3600, 0, false);
  }
}

TEST_F(FloodLines, AServiceThatIsAlwaysStatelessIsJudgedByItsRate) {
  now.threshold = 10'000;
  pass(10, 9000, true);
  EXPECT_THAT(lines, testing::IsEmpty());
  pass(2, 11'000, true);
  pass(2, 6000, true);
  pass(2, 4000, true);
  EXPECT_THAT(lines, testing::ElementsAre(testing::StartsWith("web is under a SYN flood"),
                                          testing::StartsWith("web is calm again after 4s")));
}

Address numbered_source(std::uint32_t number) {
  const std::array<std::uint8_t, 4> bytes{10, static_cast<std::uint8_t>(number >> 8),
                                          static_cast<std::uint8_t>(number), 1};
  return Address::v4(bytes.data());
}

TEST(SourceTable, AHeavyPrefixOutlastsAFloodOfRandomOnesInBoundedMemory) {
  SourceTable table({});
  const Address heavy = Address::parse("203.0.113.9").value();
  for (std::uint32_t i = 0; i < 60'000; ++i) {
    table.add({1, numbered_source(i), SG_SAMPLE_SYN, 4});
    if (i % 100 != 0) continue;
    table.add({1, heavy, SG_SAMPLE_SYN, 4});
    table.add({1, heavy, SG_SAMPLE_FINISHED, 4});
  }
  const auto networks = table.networks(1, 100'000);
  EXPECT_LE(networks.size(), SourceTable::most_networks);
  EXPECT_EQ(networks.at(0).only_source, heavy);
  EXPECT_EQ(networks.at(0).tally.syns, 2400U);
  EXPECT_EQ(networks.at(0).tally.finished_share(), 1.0);
  EXPECT_FALSE(networks.at(0).tally.looks_forged());
  EXPECT_TRUE(table.total(1).looks_forged());
  EXPECT_THAT(table.networks(2, 10), testing::IsEmpty());
}

TEST(SourceTable, SamplesLastBetweenOneGenerationAndTwo) {
  const SourceTable::Time start;
  SourceTable table(start);
  table.add({1, numbered_source(1), SG_SAMPLE_SYN, 1});
  table.tick(start + 30s);
  EXPECT_EQ(table.total(1).syns, 1U);
  table.tick(start + 60s);
  EXPECT_EQ(table.total(1).syns, 0U);
  EXPECT_EQ(table.since(), start + 30s);
}

TEST(SourceTable, RefusedSynsDoNotLookForged) {
  SourceTable table({});
  for (int i = 0; i < 500; ++i) table.add({1, numbered_source(1), SG_SAMPLE_REFUSED, 1});
  EXPECT_FALSE(table.total(1).looks_forged());
  EXPECT_EQ(table.total(1).finished_share(), std::nullopt);
}

}  // namespace
}  // namespace syngate::daemon
