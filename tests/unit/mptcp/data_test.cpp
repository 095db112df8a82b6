// Mappings, acknowledgments and closing on one subflow (RFC 8684 3.3).
#include <gmock/gmock.h>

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

TEST_F(MptcpData, ADataAckHasEightBytesAlsoBesideSackBlocks) {
  mp.open(peer);
  mp.send_data(peer, ". 101:201 ack 1", 101);
  ASSERT_EQ(peer.last().line.sack.size(), 1);
  EXPECT_EQ(find_mptcp(peer.last().options, 2).value().size(), 10);
}

TEST_F(MptcpData, DataBeyondTheWindowIsDroppedAboveTcpSoThatTheSubflowMovesOn) {
  mp.open(peer);
  mp.send_data(peer, ". 1:101 ack 1", 500'000);
  mp.send_data(peer, ". 101:201 ack 1", 1);
  EXPECT_EQ(read(), pattern(100));
  EXPECT_EQ(count(Counter::drop_memory), 1);
}

TEST_F(MptcpData, DataAtTheLimitOfGapsDoesNotBlockWhatFillsThem) {
  mp.open(peer);
  for (int place = 1; place <= 100; ++place) {
    const auto range = std::to_string(place) + ":" + std::to_string(place + 1);
    mp.send_data(peer, ". " + range + " ack 1", 1 + 2 * place);
  }
  mp.send_data(peer, ". 101:401 ack 1", 1);
  EXPECT_EQ(read(), pattern(300));
}

TEST_F(MptcpData, TenTimesTheGapsAndMappingsThatAreKeptAreDroppedAndLoseNothing) {
  constexpr int pieces = 10 * (64 + 8);
  mp.open(peer);
  const auto send_byte = [&](int place, int data) {
    mp.send_data(peer, ". " + std::to_string(place) + ":" + std::to_string(place + 1) + " ack 1",
                 data);
  };
  // They first wait in the subflow, each with a mapping, and then leave gaps in the stream.
  for (int place = 2; place <= pieces; ++place) send_byte(place, 2 * place);
  EXPECT_GE(count(Counter::drop_out_of_order_limit), pieces * 8 / 10);
  for (int place = 1; place <= pieces; ++place) send_byte(place, 2 * place);
  EXPECT_GE(count(Counter::drop_memory), pieces * 8 / 10);
  EXPECT_LE(host.usage().buffer_bytes, 2 * 4096U);
  mp.send_data(peer, ". 721:1721 ack 1", 1);
  mp.send_data(peer, ". 1721:2221 ack 1", 1001);
  EXPECT_EQ(read(), pattern(1500));
}

TEST_F(MptcpData, TheLastDataAckLeavesAlsoOnASubflowThatTimedOut) {
  mp.open(peer);
  write(100);
  stream().shutdown();
  pass(2s);
  mp.send(peer, ". 1 ack 1", mp.dack(102));
  mp.send(peer, ". 1 ack 1", mp.data_fin(1));
  EXPECT_THAT(mp.wait(peer, 5s), testing::HasSubstr("dack 2"));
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
  pass(16s);
  EXPECT_FALSE(stream().at_end());
  EXPECT_EQ(stream().error(), StreamError::reset);
}

TEST_F(MptcpData, AnUnansweredDataFinEndsWithTheUserTimeout) {
  mp.open(peer);
  stream().set_user_timeout(20s);
  stream().shutdown();
  pass(19s);
  mp.send(peer, ". 1 ack 1", mp.dack(1));
  EXPECT_EQ(stream().error(), StreamError::none);
  pass(1100ms);
  EXPECT_EQ(stream().error(), StreamError::timed_out);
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
