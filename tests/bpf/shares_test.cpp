// How the pending limit is shared among sources, and the samples of those sources.
#include <fmt/core.h>

#include "dataplane/source_samples.hpp"
#include "rig.hpp"

namespace syngate::gate_test {
namespace {

/// With a fixed key, the same holders share cells in each run.
dataplane::GateSettings with_fixed_table_key() {
  dataplane::GateSettings settings = Rig::small();
  settings.inheritance = std::make_shared<dataplane::Inheritance>();
  __u64 word = 0;
  for (__u64& part : settings.inheritance->table_key.words) part = word = sg_spread(word + 1);
  return settings;
}

class Shares : public testing::Test {
 protected:
  Shares() { rig.serve(stateless_service()); }

  struct Requests {
    std::vector<Segment> acks;  ///< One for each request that got a slot.
    std::string refusal;        ///< The last.
  };

  Requests request(const std::string& source, unsigned count) {
    Requests result;
    Segment segment = fastopen_syn_from(rig, source);
    for (unsigned i = 0; i < count; ++i) {
      segment.source.port = ++port_;
      const Outcome outcome = rig.run(segment);
      if (outcome.admission) {
        result.acks.push_back(third_ack(segment, outcome.admission->iss));
      } else {
        result.refusal = outcome.events.at(0);
      }
    }
    return result;
  }
  std::size_t abandon(const std::string& source, unsigned count) {
    return request(source, count).acks.size();
  }
  /// Opens `count` connections at once, and finishes those that got a slot.
  std::size_t visit(const std::string& source, unsigned count = 1) {
    const Requests made = request(source, count);
    for (const Segment& ack : made.acks) rig.run(ack);
    return made.acks.size();
  }

  Rig rig{Build::xdp, with_fixed_table_key()};

 private:
  std::uint16_t port_ = 0;
};

TEST_F(Shares, OneSourceGetsAQuarterOfTheLimitAndItsNeighboursAreServed) {
  const Requests attack = request("203.0.113.1", 1100);
  EXPECT_EQ(attack.acks.size(), 256U);
  EXPECT_EQ(attack.refusal, "fastopen_source_share");
  EXPECT_EQ(rig.pending(), 256U);
  EXPECT_EQ(visit("198.51.100.1", 12), 12U);
  EXPECT_EQ(visit("203.0.113.2"), 1U);
}

TEST_F(Shares, FiftySourcesInTurnLeaveEveryHonestClientItsSlots) {
  for (const char* pattern : {"203.0.{}.1", "2001:db8:{:x}::1"}) {
    for (int i = 1; i <= 25; ++i) abandon(fmt::format(fmt::runtime(pattern), i), i == 1 ? 600 : 40);
  }
  EXPECT_THAT(rig.pending(), testing::AllOf(testing::Gt(600U), testing::Lt(720U)));
  for (int i = 1; i <= 100; ++i) EXPECT_EQ(visit(fmt::format("198.51.{}.7", i), 4), 4U) << i;
}

TEST_F(Shares, FiftySourcesOfOneNetworkLeaveTheirNeighboursASlot) {
  for (int i = 1; i <= 50; ++i) abandon(fmt::format("203.0.113.{}", i), i == 1 ? 600 : 40);
  EXPECT_EQ(rig.pending(), 256U + 49);
  for (int i = 51; i <= 100; ++i) EXPECT_EQ(visit(fmt::format("203.0.113.{}", i)), 1U) << i;
}

TEST_F(Shares, TheAddressesOfOneIpv6SubnetAreOneSource) {
  for (int i = 1; i <= 400; ++i) abandon(fmt::format("2001:db8:5:1::{:x}", i), 1);
  EXPECT_EQ(rig.pending(), 256U);
}

TEST_F(Shares, ANetworkOfManySourcesGetsAThirdOfTheLimit) {
  for (int i = 1; i <= 1100; ++i) abandon(fmt::format("2001:db8:5:{:x}::1", i), 1);
  EXPECT_THAT(rig.pending(), testing::AllOf(testing::Ge(340U), testing::Le(342U)));
  EXPECT_EQ(request("2001:db8:5:ffff::1", 1).refusal, "fastopen_network_share");
  EXPECT_EQ(visit("2001:db8:6::1", 10), 10U);
}

TEST_F(Shares, ANatWhoseHandshakesFinishIsNotHeldBack) {
  for (const unsigned at_once : {256U, 256U, 500U, 850U}) {
    EXPECT_EQ(visit("198.51.100.1", at_once), at_once);
  }
  abandon("203.0.113.1", 600);
  EXPECT_EQ(visit("198.51.100.1", 600), 600U);
}

TEST_F(Shares, FinishedHandshakesGiveNoRightToTheLastEighth) {
  for (int round = 0; round < 5; ++round) visit("203.0.113.1", 256);
  EXPECT_EQ(abandon("203.0.113.1", 1100), 896U);
  EXPECT_EQ(visit("198.51.100.1", 2), 2U);
}

TEST_F(Shares, OneSourceMayFillALimitOfSixteen) {
  rig.gate.set_pending_limit(web, 16);
  const Requests all = request("203.0.113.1", 20);
  EXPECT_EQ(all.acks.size(), 16U);
  EXPECT_EQ(all.refusal, "fastopen_over_limit");
}

class Samples : public testing::Test {
 protected:
  Samples() { rig.serve(stateless_service()); }

  /// The sums of the weights since the last call, by kind and source.
  std::map<std::string, std::uint64_t> sums() {
    std::map<std::string, std::uint64_t> all;
    samples.drain([&](const dataplane::SourceSample& sample) {
      constexpr std::array kinds{"syn ", "refused ", "finished "};
      EXPECT_EQ(sample.service, web);
      all[kinds.at(sample.kind) + sample.source.to_string()] += sample.weight;
      ++taken;
    });
    return all;
  }

  Rig rig;
  dataplane::SourceSamples samples{rig.gate.map("sg_samples")};
  std::size_t taken = 0;
};

TEST_F(Samples, AHandshakeFinishesOnceAndOnlyByTheRightAck) {
  using testing::Pair;
  const Segment opening = syn(Family::v6);
  const Segment ack = third_ack(opening, rig.syn_ack(opening).seq);
  ASSERT_TRUE(rig.worker->adopt(flow_of(opening)));
  Segment blind = ack;
  blind.ack += 1;
  rig.run(blind);
  EXPECT_THAT(sums(), testing::ElementsAre(Pair("syn 2001:db8::", 1)));
  rig.run(ack);
  rig.run(ack);
  EXPECT_THAT(sums(), testing::ElementsAre(Pair("finished 2001:db8::", 1)));
}

TEST_F(Samples, ADeniedSynIsToldApart) {
  auto service = stateless_service();
  service.deny = {{frames::address("198.18.0.1")}};
  rig.serve(service);
  rig.run(syn());
  EXPECT_THAT(sums(), testing::ElementsAre(testing::Pair("refused 198.18.0.1", 1)));
}

TEST_F(Samples, AFewSamplesOfAFloodGiveEachSourcesShare) {
  Segment other = syn();
  other.source.address = frames::address("203.0.113.9");
  const std::array flood{frames::build(syn()), frames::build(other)};
  for (unsigned i = 0; i < 40'000; ++i) {
    Buffer frame = flood.at(i % 4 == 0);
    rig.send(frame);
  }
  const auto all = sums();
  EXPECT_NEAR(static_cast<double>(all.at("syn 198.18.0.1")), 30'000, 7000);
  EXPECT_NEAR(static_cast<double>(all.at("syn 203.0.113.9")), 10'000, 5000);
  EXPECT_LT(taken, 20'000U);
}

}  // namespace
}  // namespace syngate::gate_test
