// Mappings, acknowledgments, closing and fallback on one subflow (RFC 8684 3.3, 3.5 and 3.7).
#include "multipath_peer.hpp"

namespace syngate::sim {
namespace {

using MptcpData = MultipathScript;

TEST_F(MptcpData, ReadsNumbersOfFourAndOfEightBytes) {
  mp.open(peer);
  write(100);
  mp.send_data(peer, ". 1:101 ack 1", 1);
  mp.wide = false;
  mp.send_data(peer, ". 101:201 ack 1", 101);
  mp.send(peer, ". 201 ack 101", mp.dack(101));
  EXPECT_EQ(read(), pattern(200));
  EXPECT_EQ(stream().unacknowledged(), 0);
}

TEST_F(MptcpData, OneMappingCoversSegmentsThatHaveNone) {
  mp.checksums = true;
  mp.open(peer);
  mp.send(peer, ". 202:301 ack 1", mp.dack(1));
  mp.send(peer, ". 1:102 ack 1", mp.map(1, 1, 301, true));
  EXPECT_EQ(mp.send(peer, ". 102:202 ack 1", mp.dack(1)), ". 1 ack 301 dack 302");
  EXPECT_EQ(read(), pattern(300));
  EXPECT_TRUE(stream().at_end());
}

TEST_F(MptcpData, DataSentTwiceAtTheDataLevelArrivesOnce) {
  mp.open(peer);
  mp.send_data(peer, ". 1:101 ack 1", 1);
  mp.send_data(peer, ". 101:251 ack 1", 1);
  EXPECT_EQ(read(), pattern(150));
}

TEST_F(MptcpData, ARetransmissionInSmallerSegmentsKeepsItsMapping) {
  mp.open(peer);
  write(1000);
  mp.heard(peer);
  peer.send_icmp(3, 4, 668, peer.last());
  EXPECT_EQ(mp.heard(peer),
            ". 1:601 ack 1 dack 1 map 1@1+1000, . 601:1001 ack 1 dack 1 map 1@1+1000");
}

TEST_F(MptcpData, DataThatGetsNoDataAckIsSentAgain) {
  mp.open(peer);
  write(100);
  mp.heard(peer);
  mp.send(peer, ". 1 ack 101", mp.dack(1));
  EXPECT_EQ(stream().unacknowledged(), 100);
  EXPECT_EQ(mp.next(peer), ". 101:201 ack 1 dack 1 map 1@101+100");
}

TEST_F(MptcpData, TheWindowCountsFromTheDataAck) {
  mp.open(peer);
  mp.send(peer, ". 1 ack 1 win 16", mp.dack(1));  // 2,048 bytes.
  write(5000);
  mp.heard(peer);
  EXPECT_EQ(mp.send(peer, ". 1 ack 2001 win 16", mp.dack(1)), "");
  EXPECT_EQ(mp.send(peer, ". 1 ack 2001 win 16", mp.dack(1001)),
            ". 2001:3001 ack 1 dack 1 map 2001@2001+1000");
}

TEST_F(MptcpData, DataFinsComeBeforeTheSubflowsFins) {
  mp.open(peer);
  stream().shutdown();
  EXPECT_EQ(mp.heard(peer), ". 1 ack 1 dack 1 dfin 1");
  EXPECT_EQ(mp.next(peer), ". 1 ack 1 dack 1 dfin 1");
  EXPECT_EQ(mp.send(peer, ". 1 ack 1", mp.dack(2)), "");
  EXPECT_TRUE(stream().delivered());
  EXPECT_EQ(mp.send(peer, ". 1 ack 1", mp.data_fin(1)), "F. 1 ack 1 dack 2");
  EXPECT_EQ(mp.send(peer, "F. 1 ack 2", mp.dack(2)), ". 2 ack 2 dack 2");
  EXPECT_EQ(count(Counter::closed_orderly), 1);
}

TEST_F(MptcpData, ASubflowsFinIsNotTheEndOfTheStream) {
  mp.open(peer);
  mp.send(peer, "F. 1 ack 1", mp.dack(1));
  mp.send(peer, ". 2 ack 2", mp.dack(1));
  EXPECT_FALSE(stream().at_end());
  EXPECT_EQ(stream().error(), StreamError::reset);
}

TEST_F(MptcpData, AnUnansweredDataFinEndsWithTheUserTimeout) {
  mp.open(peer);
  stream().set_user_timeout(20s);
  stream().shutdown();
  pass(19s);
  EXPECT_EQ(stream().error(), StreamError::none);
  pass(1100ms);
  EXPECT_EQ(stream().error(), StreamError::timed_out);
}

TEST_F(MptcpData, OptionsStrippedLaterFallBackWithTheStreamWhole) {
  mp.open(peer);
  mp.send_data(peer, ". 1:101 ack 1", 1);
  mp.wait(peer, 50ms);
  mp.send_data(peer, ". 201:301 ack 1", 201);
  // Until the peer follows, one byte stays unacknowledged, so that it sends nothing twice.
  EXPECT_EQ(mp.send(peer, ". 101:201 ack 1"), ". 1 ack 300 fail 101");
  EXPECT_EQ(read(), pattern(300));
  write(10);
  EXPECT_EQ(mp.heard(peer), ". 1:11 ack 300 map 1@1+0");
  EXPECT_EQ(mp.send(peer, ". 301 ack 11"), ". 11 ack 301");
  EXPECT_FALSE(stream().facts().mptcp);
}

TEST_F(MptcpData, UnmappedDataAfterAReinjectionResetsSinceTheStreamsDiffer) {
  mp.open(peer);
  mp.send_data(peer, ". 1:101 ack 1", 1);
  mp.send_data(peer, ". 101:201 ack 1", 1);
  EXPECT_EQ(mp.send(peer, ". 201:301 ack 1"), "R. 1 ack 301 reason 6");
  EXPECT_EQ(read(), pattern(100));
  EXPECT_EQ(stream().error(), StreamError::protocol);
}

TEST_F(MptcpData, ALaterChecksumFailureSendsMpFailUntilTheInfiniteMapping) {
  mp.checksums = true;
  mp.open(peer);
  auto segment = peer.segment(". 1:101 ack 1", mp.map(1, 1, 100));
  segment.payload[0] ^= 1;
  EXPECT_EQ(mp.send(peer, segment), ". 1 ack 100 fail 1");
  EXPECT_EQ(mp.send(peer, ". 101:201 ack 1", mp.map(101, 101, 0)), ". 1 ack 201");
  EXPECT_EQ(read().size(), 200);
}

TEST_F(MptcpData, MpFailIsAnsweredAndTheNextDataHasTheInfiniteMapping) {
  mp.open(peer);
  write(100);
  mp.heard(peer);
  EXPECT_EQ(mp.send(peer, ". 1 ack 101", mp.fail(1)), ". 101 ack 1 fail 1 map 101@101+0");
  write(1100);
  EXPECT_EQ(mp.heard(peer), ". 101:1101 ack 1 map 101@101+0, . 1101:1201 ack 1");
  mp.send(peer, ". 1 ack 1201");
  EXPECT_EQ(stream().unacknowledged(), 0);
}

TEST_F(MptcpData, TheInfiniteMappingEndsMptcp) {
  mp.open(peer);
  mp.send(peer, ". 1:101 ack 1", mp.map(1, 1, 0));
  EXPECT_EQ(mp.send(peer, "F. 101:201 ack 1"), ". 1 ack 202");
  EXPECT_EQ(read(), pattern(200));
  EXPECT_TRUE(stream().at_end());
}

TEST_F(MptcpData, ContradictoryMappingsResetTheSubflow) {
  mp.open(peer);
  mp.send(peer, ". 1:51 ack 1", mp.map(1, 1, 200));
  EXPECT_EQ(mp.send(peer, ". 51:101 ack 1", mp.map(500, 51, 50)), "R. 1 ack 51 reason 1");
  EXPECT_EQ(read(), pattern(50));
  EXPECT_EQ(count(Counter::mptcp_bad_mapping), 1);
}

TEST_F(MptcpData, AMappingWithoutTheAgreedChecksumResetsTheSubflow) {
  mp.checksums = true;
  mp.open(peer);
  mp.checksums = false;
  EXPECT_EQ(mp.send_data(peer, ". 1:101 ack 1", 1), "R. 1 ack 1 reason 1");
  EXPECT_EQ(read(), "");
}

TEST_F(MptcpData, MalformedAndMisplacedOptionsAreIgnoredAndCounted) {
  mp.open(peer);
  mp.send_data(peer, ". 1:101 ack 1", 1);
  const std::vector<Buffer> wrong{option::raw(30, {}),
                                  option::raw(30, {0x20, 0x03, 1}),
                                  option::raw(30, {0xf0, 0}),
                                  option::raw(30, {0x30, 1, 2}),
                                  option::mp_join(1),
                                  mp.join_ack(),
                                  option::raw(30, {0x80, 0x01}),
                                  mp.dack(5000),
                                  mp.data_fin(50)};
  for (const auto& one : wrong) mp.send(peer, ". 101 ack 1", one);
  EXPECT_EQ(count(Counter::mptcp_bad_option), wrong.size());
  mp.send_data(peer, ". 101:201 ack 1", 101);
  EXPECT_EQ(read(), pattern(200));
  EXPECT_TRUE(stream().facts().mptcp);
  EXPECT_FALSE(stream().at_end());
}

}  // namespace
}  // namespace syngate::sim
