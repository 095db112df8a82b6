// Falling back to TCP after the handshake, with no byte doubled or cut off (RFC 8684 3.7).
#include <gmock/gmock.h>

#include "multipath_peer.hpp"

namespace syngate::sim {
namespace {

class MptcpFallback : public MultipathScript {
 protected:
  /// 100 bytes arrive with their mapping and are acknowledged.
  void receive_first_data() {
    mp.open(peer);
    mp.send_data(peer, ". 1:101 ack 1", 1);
    mp.wait(peer, 50ms);
  }
  void fall_back_late() {
    receive_first_data();
    ASSERT_EQ(mp.send(peer, ". 101:201 ack 1"), ". 1 ack 200 fail 101 dack 201");
  }
  /// The stream's first bytes again, as new bytes of the subflow.
  frames::Segment first_data_again(std::string_view line, const Buffer& mptcp = {}) {
    auto segment = peer.segment(line, mptcp);
    segment.payload = frames::text(pattern(segment.payload.size()));
    return segment;
  }
  void expect_an_error_after(std::size_t bytes) {
    EXPECT_EQ(read(), pattern(bytes));
    EXPECT_FALSE(stream().at_end());
    EXPECT_NE(stream().error(), StreamError::none);
  }
};

TEST_F(MptcpFallback, OptionsStrippedLaterFallBackWithTheStreamWhole) {
  mp.open(peer);
  mp.send_data(peer, ". 1:101 ack 1", 1);
  mp.wait(peer, 50ms);
  mp.send_data(peer, ". 201:301 ack 1", 201);
  // Until the peer follows, one byte stays unacknowledged, so that it sends nothing twice.
  EXPECT_EQ(mp.send(peer, ". 101:201 ack 1"), ". 1 ack 300 fail 101 dack 301");
  EXPECT_EQ(read(), pattern(300));
  write(10);
  EXPECT_EQ(mp.heard(peer), ". 1:11 ack 300 map 1@1+0");
  EXPECT_EQ(mp.send(peer, ". 301 ack 11"), ". 11 ack 301");
  EXPECT_FALSE(stream().facts().mptcp);
}

TEST_F(MptcpFallback, UnmappedDataAfterAReinjectionResetsSinceTheStreamsDiffer) {
  mp.open(peer);
  mp.send_data(peer, ". 1:101 ack 1", 1);
  mp.send_data(peer, ". 101:201 ack 1", 1);
  EXPECT_EQ(mp.send(peer, ". 201:301 ack 1"), "R. 1 ack 301 reason 6");
  EXPECT_EQ(read(), pattern(100));
  EXPECT_EQ(stream().error(), StreamError::protocol);
}

TEST_F(MptcpFallback, ALaterChecksumFailureSendsMpFailUntilTheInfiniteMapping) {
  mp.checksums = true;
  mp.open(peer);
  auto segment = peer.segment(". 1:101 ack 1", mp.map(1, 1, 100));
  segment.payload[0] ^= 1;
  EXPECT_EQ(mp.send(peer, segment), ". 1 ack 100 fail 1 dack 101");
  EXPECT_EQ(mp.send(peer, ". 101:201 ack 1", mp.map(101, 101, 0)), ". 1 ack 201");
  EXPECT_EQ(read().size(), 200);
}

TEST_F(MptcpFallback, MpFailIsAnsweredAndTheNextDataHasTheInfiniteMapping) {
  mp.open(peer);
  write(100);
  mp.heard(peer);
  EXPECT_EQ(mp.send(peer, ". 1 ack 101", mp.fail(1)), ". 101 ack 1 fail 1 map 1@1+0");
  write(1100);
  EXPECT_EQ(mp.heard(peer), ". 101:1101 ack 1 map 1@1+0, . 1101:1201 ack 1");
  mp.send(peer, ". 1 ack 1201");
  EXPECT_EQ(stream().unacknowledged(), 0);
}

TEST_F(MptcpFallback, TheInfiniteMappingEndsMptcp) {
  mp.open(peer);
  mp.send(peer, ". 1:101 ack 1", mp.map(1, 1, 0));
  EXPECT_EQ(mp.send(peer, "F. 101:201 ack 1"), ". 1 ack 202");
  EXPECT_EQ(read(), pattern(200));
  EXPECT_TRUE(stream().at_end());
}

TEST_F(MptcpFallback, DataThatIsSentAgainAndLosesItsMappingIsNotDeliveredTwice) {
  receive_first_data();
  pass(300ms);
  mp.send(peer, ". 201:301 ack 1");
  EXPECT_EQ(mp.send(peer, first_data_again(". 101:201 ack 1")), "R. 1 ack 201 reason 6");
  expect_an_error_after(100);
}

TEST_F(MptcpFallback, AnAckFromBehindUnseenDataDoesNotDecideTheFallback) {
  receive_first_data();
  pass(300ms);
  write(10);
  mp.send(peer, ". 201 ack 11");
  mp.send(peer, first_data_again(". 101:201 ack 11"));
  expect_an_error_after(100);
}

TEST_F(MptcpFallback, NewUnmappedDataAfterAPauseFallsBack) {
  receive_first_data();
  pass(300ms);
  mp.send(peer, ". 101:201 ack 1");
  EXPECT_EQ(read(), pattern(200));
}

TEST_F(MptcpFallback, TheSameRequestAfterAnAcknowledgedReplyFallsBack) {
  receive_first_data();
  write(10);
  mp.send(peer, ". 101 ack 11", mp.dack(11));
  pass(300ms);
  mp.send(peer, first_data_again(". 101:201 ack 11"));
  EXPECT_EQ(read(), pattern(100) + pattern(100));
}

TEST_F(MptcpFallback, AMappingThatIsOutOfStepIsStillCheckedAfterTheFallback) {
  fall_back_late();
  EXPECT_EQ(mp.send_data(peer, ". 201:301 ack 1", 1), "R. 1 ack 200");
  expect_an_error_after(200);
}

TEST_F(MptcpFallback, APeerWithNoMoreDataEndsWithItsDataFin) {
  fall_back_late();
  EXPECT_EQ(mp.send(peer, ". 201 ack 1", mp.data_fin(101)), "");
  EXPECT_EQ(mp.send(peer, ". 201 ack 1", mp.data_fin(201)), ". 1 ack 201 fail 101 dack 202");
  EXPECT_EQ(read(), pattern(200));
  EXPECT_TRUE(stream().at_end());
}

TEST_F(MptcpFallback, OurFinCarriesADataFinAndLeavesTheLastByteHeld) {
  fall_back_late();
  stream().shutdown();
  EXPECT_EQ(mp.heard(peer), "F. 1 ack 200 dack 201 dfin 1");
  mp.send(peer, ". 201 ack 2");
  EXPECT_EQ(mp.send(peer, ". 200:201 ack 2"), ". 2 ack 200 fail 101 dack 201");
}

TEST_F(MptcpFallback, AFinInReplyToOursDoesNotEndTheStreamOfAnUnawarePeer) {
  fall_back_late();
  stream().shutdown();
  mp.send(peer, "F. 201 ack 2");
  expect_an_error_after(200);
}

TEST_F(MptcpFallback, AFinThatAcknowledgesOurUnmappedDataEndsTheStream) {
  fall_back_late();
  write(10);
  stream().shutdown();
  mp.send(peer, "F. 201 ack 12");
  EXPECT_EQ(read(), pattern(200));
  EXPECT_TRUE(stream().at_end());
}

TEST_F(MptcpFallback, AFinWithADataAckDoesNotEndTheStream) {
  fall_back_late();
  mp.send(peer, "F. 201 ack 1", mp.dack(1));
  expect_an_error_after(200);
}

TEST_F(MptcpFallback, AFinWithNoOptionEndsTheStream) {
  fall_back_late();
  EXPECT_THAT(mp.send(peer, "F. 201 ack 1"), testing::StartsWith(". 1 ack 202"));
  EXPECT_EQ(read(), pattern(200));
  EXPECT_TRUE(stream().at_end());
}

TEST_F(MptcpFallback, TheHeldAckIsReleasedOnceThePeerPassesItsOldWindow) {
  fall_back_late();
  int place = 201;
  for (; place < 70'000; place += 1000) {
    mp.send(peer, ". " + std::to_string(place) + ":" + std::to_string(place + 1000) + " ack 1");
    read();
  }
  mp.wait(peer, 50ms);
  EXPECT_EQ(peer.last().line.ack, place);
}

TEST_F(MptcpFallback, TheHeldAckIsReleasedAfterTwoQuietSeconds) {
  fall_back_late();
  EXPECT_EQ(mp.next(peer), ". 1 ack 201 fail 101 dack 201");
  EXPECT_TRUE(is_about(peer.waited(), 2s));
  mp.send(peer, ". 201:301 ack 1");
  EXPECT_EQ(read(), pattern(300));
}

TEST_F(MptcpFallback, OldDataAfterAReleasedAckIsNotDeliveredTwice) {
  fall_back_late();
  pass(3s);
  auto segment = peer.segment(". 201:301 ack 1");
  segment.payload = frames::text(pattern(100, 100));
  mp.send(peer, segment);
  expect_an_error_after(200);
}

TEST_F(MptcpFallback, ASubflowsFinNeverBecomesTheEndOfTheStream) {
  receive_first_data();
  write(10);
  mp.send(peer, "F. 101 ack 1", mp.dack(1));
  mp.send(peer, ". 102 ack 11");
  expect_an_error_after(100);
}

TEST_F(MptcpFallback, ASubflowsFinThatOvertookUnmappedDataDoesNotEndTheStream) {
  receive_first_data();
  mp.send(peer, "F. 201 ack 1", mp.dack(1));
  mp.send(peer, ". 101:201 ack 1");
  expect_an_error_after(100);
}

TEST_F(MptcpFallback, APlainFinFromAPeerWithNoCauseToFallBackDoesNotEndTheStream) {
  receive_first_data();
  write(10);
  mp.send(peer, ". 101 ack 11", mp.dack(11));
  mp.send(peer, "F. 101 ack 11");
  mp.send(peer, ". 102 ack 12");
  pass(16s);
  expect_an_error_after(100);
}

TEST_F(MptcpFallback, APlainFinBehindMoreThanTheFirstWindowDoesNotEndTheStream) {
  receive_first_data();
  std::int64_t next = 101;
  for (; next < 70'000; next += 1000) {
    mp.send_data(peer, data(next, next + 1000), next);
    read();
  }
  mp.send(peer, "F. " + std::to_string(next) + " ack 1");
  mp.send(peer, ". " + std::to_string(next + 1) + " ack 2");
  pass(16s);
  EXPECT_FALSE(stream().at_end());
  EXPECT_EQ(stream().error(), StreamError::reset);
}

TEST_F(MptcpFallback, AJoinRulesOutFallbackEvenIfItCarriedNothing) {
  receive_first_data();
  mp.join(second, 1);
  EXPECT_EQ(mp.send(peer, ". 101:201 ack 1"), "R. 1 ack 201 reason 6");
  mp.send_data(second, ". 1:101 ack 1", 101);
  EXPECT_EQ(read(), pattern(200));
  EXPECT_TRUE(stream().facts().mptcp);
}

TEST_F(MptcpFallback, AHalfOpenJoinDoesNotRuleOutFallback) {
  receive_first_data();
  mp.send(second, "S 0", mp.join_syn(1));
  mp.send(peer, ". 101:201 ack 1");
  EXPECT_EQ(mp.heard(second), "R. 1 ack 1");
  EXPECT_EQ(read(), pattern(200));
  EXPECT_EQ(stream().error(), StreamError::none);
}

}  // namespace
}  // namespace syngate::sim
