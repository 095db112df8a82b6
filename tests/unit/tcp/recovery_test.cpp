// Loss recovery: SACK, D-SACK, RACK-TLP (RFC 8985), and NewReno (RFC 6582) without SACK.

#include "sim/fixture.hpp"

namespace syngate::sim {
namespace {

class Recovery : public Scripted {
 protected:
  /// Leaves ten segments in flight, one round trip old, and `more` bytes waiting.
  void send_flight(const Buffer& options = plain_options(), std::size_t more = 0) {
    peer.open(options);
    write(10'000 + more);
    peer.wait(100ms);
  }
};

TEST_F(Recovery, ThreeSackedSegmentsRepairTheHoleAtOnce) {
  send_flight();
  EXPECT_EQ(peer.send(". 1 ack 1 sack 1001:2001"), "");
  EXPECT_EQ(peer.send(". 1 ack 1 sack 1001:3001"), "");
  EXPECT_EQ(peer.send(". 1 ack 1 sack 1001:4001"), ". 1:1001 ack 1");
  EXPECT_EQ(peer.send(". 1 ack 1 sack 1001:10001"), "");
  EXPECT_EQ(count(Counter::recoveries), 1U);
}

TEST_F(Recovery, OneSackedSegmentRepairsTheHoleAfterAQuarterOfTheRoundTrip) {
  send_flight();
  peer.send(". 1 ack 8001 sack 9001:10001");
  EXPECT_EQ(peer.next(), ". 8001:9001 ack 1");
  EXPECT_TRUE(is_about(peer.waited(), 25ms));
}

TEST_F(Recovery, ReorderingWithinAQuarterOfTheRoundTripIsNoLoss) {
  send_flight();
  peer.send(". 1 ack 8001 sack 9001:10001");
  pass(20ms);
  EXPECT_EQ(peer.send(". 1 ack 10001") + peer.wait(10s), "");
  EXPECT_EQ(count(Counter::recoveries), 0U);
}

TEST_F(Recovery, OnceReorderingWasSeenThreeSackedSegmentsAreNoProof) {
  send_flight();
  peer.send(". 1 ack 1 sack 1001:2001");
  peer.send(". 1 ack 2001");
  EXPECT_EQ(peer.send(". 1 ack 2001 sack 3001:10001"), "");
  EXPECT_EQ(peer.next(), ". 2001:3001 ack 1");
  EXPECT_TRUE(is_about(peer.waited(), 25ms));
}

TEST_F(Recovery, SeveralHolesAreRepairedInOneRoundTripWithOneReduction) {
  send_flight();
  std::string sent = peer.send(". 1 ack 1 sack 5001:8001 3001:4001 1001:2001");
  sent += ", " + peer.send(". 1 ack 1 sack 5001:10001 3001:4001 1001:2001");
  EXPECT_TRUE(sent.starts_with(". 1:1001 ack 1, . 2001:3001 ack 1, . 4001:5001 ack 1")) << sent;
  EXPECT_EQ(count(Counter::segments_retransmitted), 3U);
  EXPECT_EQ(count(Counter::recoveries), 1U);
}

TEST_F(Recovery, ALostRetransmissionIsFoundWithoutATimeout) {
  send_flight(plain_options(), 2000);
  EXPECT_TRUE(peer.send(". 1 ack 1 sack 1001:10001").starts_with(". 1:1001 ack 1, . 10001:11001"));
  pass(100ms);
  EXPECT_EQ(peer.send(". 1 ack 1 sack 1001:12001"), ". 1:1001 ack 1");
  EXPECT_EQ(count(Counter::timeouts), 0U);
}

TEST_F(Recovery, ALostTailIsProbedAfterTwoRoundTripsWithItsLastSegment) {
  send_flight();
  peer.send(". 1 ack 7001");
  EXPECT_EQ(peer.next(), ". 9001:10001 ack 1");
  EXPECT_TRUE(is_about(peer.waited(), 200ms));
  pass(100ms);
  EXPECT_EQ(peer.send(". 1 ack 7001 sack 9001:10001"), ". 7001:8001 ack 1");
  pass(100ms);
  EXPECT_EQ(peer.send(". 1 ack 8001 sack 9001:10001"), ". 8001:9001 ack 1");
  EXPECT_EQ(count(Counter::loss_probes), 1U);
  EXPECT_EQ(count(Counter::timeouts), 0U);
}

TEST_F(Recovery, TheProbeIsNewDataWhenThereIsSomeAndATimeoutFollowsIt) {
  send_flight(plain_options(), 5000);
  EXPECT_EQ(peer.next(), ". 10001:11001 ack 1");
  EXPECT_EQ(peer.next(), ". 1:1001 ack 1");
  EXPECT_EQ(count(Counter::timeouts), 1U);
}

TEST_F(Recovery, AProbeThatRepairedALossLowersTheWindow) {
  send_flight();
  peer.send(". 1 ack 9001");
  const std::uint32_t before = subflow().congestion_window;
  EXPECT_EQ(peer.next(), ". 9001:10001 ack 1");
  pass(100ms);
  peer.send(". 1 ack 10001");
  write(1000);
  pass(100ms);
  peer.send(". 1 ack 11001");
  EXPECT_LT(subflow().congestion_window, before);
}

TEST_F(Recovery, AProbeThatWasADuplicateLeavesTheWindowAlone) {
  send_flight();
  peer.send(". 1 ack 9001");
  const std::uint32_t before = subflow().congestion_window;
  peer.next();
  peer.send(". 1 ack 10001");
  peer.send(". 1 ack 10001 sack 9001:10001");
  write(1000);
  pass(100ms);
  peer.send(". 1 ack 11001");
  EXPECT_GE(subflow().congestion_window, before);
  EXPECT_EQ(count(Counter::dsacks_received), 1U);
}

TEST_F(Recovery, ADsackForEveryRetransmissionUndoesTheReduction) {
  send_flight();
  peer.send(". 1 ack 1 sack 1001:10001");
  peer.send(". 1 ack 10001");
  EXPECT_LT(subflow().congestion_window, 10'000U);
  peer.send(". 1 ack 10001 sack 1:1001");
  EXPECT_GE(subflow().congestion_window, 10'000U);
  EXPECT_EQ(count(Counter::recoveries_undone), 1U);
}

TEST_F(Recovery, ADsackForOnlyOneOfTwoRetransmissionsUndoesNothing) {
  send_flight();
  peer.send(". 1 ack 1 sack 2001:10001");
  peer.send(". 1 ack 10001");
  peer.send(". 1 ack 10001 sack 1:1001");
  EXPECT_EQ(count(Counter::recoveries_undone), 0U);
}

TEST_F(Recovery, AnEchoOfTheOriginalShowsATimeoutToBeSpurious) {
  send_flight(join({option::mss(1012), option::timestamps(1000)}));
  const std::string original = " ecr " + std::to_string(peer.last().timestamp());
  while (count(Counter::timeouts) == 0) peer.next();
  EXPECT_EQ(peer.send(". 1 ack 2001" + original), "");
  EXPECT_EQ(count(Counter::recoveries_undone), 1U);
}

TEST_F(Recovery, BytesThatThePeerSackedAndThenDroppedAreSentAgain) {
  send_flight();
  peer.send(". 1 ack 1 sack 1001:10001");
  pass(100ms);
  EXPECT_TRUE((peer.send(". 1 ack 1001") + peer.next()).starts_with(". 1001:2001 ack 1"));
  EXPECT_EQ(stream().unacknowledged(), 9000U);
}

TEST_F(Recovery, ImpossibleSackBlocksAreIgnored) {
  send_flight();
  EXPECT_EQ(peer.send(". 1 ack 1 sack 9001:2001 20001:30001 5001:2000000000 -9000:-5000"), "");
  EXPECT_EQ(peer.wait(50ms), "");
  EXPECT_EQ(count(Counter::recoveries), 0U);
}

TEST_F(Recovery, SackingSingleBytesDoesNotCountAsSegments) {
  send_flight();
  EXPECT_EQ(peer.send(". 1 ack 1 sack 1001:1002 1003:1004 1005:1006 1007:1008"), "");
}

TEST_F(Recovery, WithoutSackTheThirdDuplicateAckRetransmits) {
  send_flight(option::mss(1000));
  EXPECT_EQ(peer.send(". 1 ack 1"), "");
  EXPECT_EQ(peer.send(". 1 ack 1"), "");
  EXPECT_EQ(peer.send(". 1 ack 1"), ". 1:1001 ack 1");
  EXPECT_EQ(peer.send(". 1 ack 1"), "");
}

TEST_F(Recovery, WithoutSackTheFirstTwoDuplicateAcksReleaseNewData) {
  send_flight(option::mss(1000), 5000);
  EXPECT_EQ(peer.send(". 1 ack 1"), ". 10001:11001 ack 1");
  EXPECT_EQ(peer.send(". 1 ack 1"), ". 11001:12001 ack 1");
}

TEST_F(Recovery, WithoutSackAPartialAckRetransmitsTheNextHole) {
  send_flight(option::mss(1000));
  for (int duplicates = 0; duplicates < 8; ++duplicates) peer.send(". 1 ack 1");
  pass(100ms);
  EXPECT_EQ(peer.send(". 1 ack 4001"), ". 4001:5001 ack 1");
  EXPECT_EQ(count(Counter::recoveries), 1U);
}

TEST_F(Recovery, WindowUpdatesAndDataAreNoDuplicateAcks) {
  send_flight(option::mss(1000));
  for (const char* line : {". 1 ack 1 win 60000", ". 1 ack 1 win 61000", ". 1 ack 1 win 65535",
                           ". 1:2 ack 1", ". 2:3 ack 1", ". 3:4 ack 1"}) {
    peer.send(line);
  }
  EXPECT_EQ(count(Counter::segments_retransmitted), 0U);
}

}  // namespace
}  // namespace syngate::sim
