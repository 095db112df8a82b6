// Reassembly, acknowledgements (RFC 9293 3.8.6, 2018, 2883) and the receive window.

#include "sim/fixture.hpp"

namespace syngate::sim {
namespace {

class Receiving : public Scripted {
 protected:
  using Scripted::Scripted;
  void SetUp() override { peer.open(); }

  /// Gets past the first segments, which a receiver may acknowledge one by one.
  void warm_up() {
    for (std::int64_t seq = 1; seq < 40'001; seq += 1000) {
      peer.send(data(seq, seq + 1000));
      read();
    }
    peer.wait(150ms);
  }
  std::int64_t right_edge() {
    return peer.last().line.ack + (std::int64_t{peer.last().window} << SG_WINDOW_SCALE);
  }
};

class SmallReceiveBuffer : public Receiving {
 protected:
  SmallReceiveBuffer() : Receiving({.limits = {.connection_buffer = 65'536}}) {}

  /// Sends until the window is shut, and returns the next sequence number.
  std::int64_t fill() {
    std::int64_t seq = 1;
    for (; peer.last().window > 0; seq = peer.last().line.ack) {
      peer.send(data(seq, seq + 1024));
      peer.wait(200ms);
    }
    return seq;
  }
};

TEST_F(Receiving, ALoneSegmentIsAcknowledgedLateButWithinHalfASecond) {
  warm_up();
  EXPECT_EQ(peer.send(". 40001:40101 ack 1"), "");
  EXPECT_EQ(peer.next(), ". 1 ack 40101");
  EXPECT_LT(peer.waited(), 500ms);
}

TEST_F(Receiving, EverySecondFullSegmentIsAcknowledgedAtOnce) {
  warm_up();
  EXPECT_EQ(peer.send(". 40001:41001 ack 1"), "");
  EXPECT_EQ(peer.send(". 41001:42001 ack 1"), ". 1 ack 42001");
}

TEST_F(Receiving, SegmentsThatWereMergedOnTheirWayAreAcknowledgedAtOnce) {
  warm_up();
  EXPECT_EQ(peer.send(". 40001:44001 ack 1"), ". 1 ack 44001");
  EXPECT_EQ(peer.send(". 44001:46001 ack 1"), ". 1 ack 46001");
}

TEST_F(Receiving, AReplyCarriesTheDelayedAck) {
  warm_up();
  peer.send(". 40001:40101 ack 1");
  write(10);
  EXPECT_EQ(peer.heard(), ". 1:11 ack 40101");
  EXPECT_EQ(peer.send(". 40101 ack 11") + peer.wait(1s), "");
}

TEST_F(Receiving, SegmentsBehindAHoleAreReportedAtOnceWithTheNewestFirst) {
  EXPECT_EQ(peer.send(". 101:201 ack 1"), ". 1 ack 1 sack 101:201");
  EXPECT_EQ(peer.send(". 501:601 ack 1"), ". 1 ack 1 sack 501:601 101:201");
  EXPECT_EQ(peer.send(". 301:401 ack 1"), ". 1 ack 1 sack 301:401 501:601 101:201");
  EXPECT_EQ(peer.send(". 201:301 ack 1"), ". 1 ack 1 sack 101:401 501:601");
  EXPECT_EQ(stream().readable(), 0U);
  EXPECT_EQ(peer.send(". 1:101 ack 1"), ". 1 ack 401 sack 501:601");
  EXPECT_EQ(peer.send(". 401:501 ack 1"), ". 1 ack 601");
  EXPECT_EQ(read(), pattern(600));
}

TEST_F(Receiving, NoSackIsSentToAPeerThatDidNotOfferIt) {
  Peer& old = add_peer("198.51.100.8");
  old.open(option::mss(1000));
  EXPECT_EQ(old.send(". 101:201 ack 1"), ". 1 ack 1");
  EXPECT_EQ(old.send(". 101:201 ack 1"), ". 1 ack 1");
}

TEST_F(Receiving, EachSegmentBehindAHoleInOneBatchGetsItsOwnAckWithoutSack) {
  Peer& old = add_peer("198.51.100.8");
  old.open(option::mss(1000));
  for (std::int64_t seq = 1001; seq < 4001; seq += 1000) {
    host.receive(frames::build(old.segment(data(seq, seq + 1000))), now);
  }
  EXPECT_EQ(old.heard(), ". 1 ack 1, . 1 ack 1, . 1 ack 1");
}

TEST_F(Receiving, ADuplicateIsReportedOnce) {
  peer.send(". 1:201 ack 1");
  peer.wait(1s);
  EXPECT_EQ(peer.send(". 1:101 ack 1"), ". 1 ack 201 sack 1:101");
  EXPECT_EQ(peer.send(". 201:301 ack 1") + peer.wait(1s), ". 1 ack 301");
}

TEST_F(Receiving, ADuplicateBehindAHoleIsFollowedByItsBlock) {
  peer.send(". 101:401 ack 1");
  EXPECT_EQ(peer.send(". 201:301 ack 1"), ". 1 ack 1 sack 201:301 101:401");
}

TEST_F(Receiving, OverlapsDeliverEachByteOnce) {
  peer.send(". 1:101 ack 1");
  peer.wait(1s);
  EXPECT_EQ(peer.send(". 51:151 ack 1"), ". 1 ack 151 sack 51:101");
  peer.send(". 201:301 ack 1");
  peer.send(". 251:401 ack 1");
  peer.send(". 101:501 ack 1");
  EXPECT_EQ(read(), pattern(500));
}

TEST_F(Receiving, AcknowledgedBytesAreNeverOverwritten) {
  peer.send(". 1:101 ack 1");
  frames::Segment other = peer.segment(". 51:151 ack 1");
  std::fill_n(other.payload.begin(), 50, 'x');
  peer.send(other);
  EXPECT_EQ(read(), pattern(150));
}

TEST_F(Receiving, ASegmentBeyondTheWindowGetsAnAckAndIsDropped) {
  EXPECT_EQ(peer.send(". 50000001:50000101 ack 1"), ". 1 ack 1");
  EXPECT_EQ(count(Counter::drop_out_of_window), 1U);
  EXPECT_EQ(host.usage().buffer_bytes, 0U);
}

TEST_F(Receiving, AKeepAliveProbeIsAnswered) {
  EXPECT_EQ(peer.send(". 0 ack 1"), ". 1 ack 1");
  EXPECT_EQ(count(Counter::drop_out_of_window) + count(Counter::challenge_acks), 0U);
  pass(1min);
  EXPECT_TRUE(peer.send(". 0:1 ack 1").starts_with(". 1 ack 1"));
  EXPECT_EQ(stream().readable(), 0U);
}

TEST_F(Receiving, UrgentDataStaysInLineAndReservedBitsAreIgnored) {
  frames::Segment urgent = peer.segment(". 1:11 ack 1", option::raw(77, {1, 2}));
  urgent.flags |= 0x20;
  peer.send(urgent);
  EXPECT_EQ(read(), pattern(10));
}

TEST_F(Receiving, DataWithoutTheAckFlagIsDropped) {
  peer.send("- 1:11");
  EXPECT_EQ(stream().readable(), 0U);
}

TEST_F(Receiving, BothSequenceSpacesWrapAround) {
  Peer& late = add_peer("198.51.100.8");
  late.iss = 0xffff'ff00;
  host.gate.stateful_iss = 0xffff'fc00;
  late.open();
  EXPECT_EQ(late.send(". 201:401 ack 1"), ". 1 ack 1 sack 201:401");
  EXPECT_EQ(late.send(". 1:201 ack 1"), ". 1 ack 401");
  EXPECT_EQ(read(), pattern(400));
  write(2000);
  EXPECT_EQ(late.heard(), ". 1:1001 ack 401, . 1001:2001 ack 401");
  late.send(". 401 ack 2001");
  EXPECT_EQ(stream().unacknowledged(), 0U);
}

TEST_F(Receiving, TheWindowsRightEdgeMovesBackOnlyByTheScalesRounding) {
  std::int64_t edge = 1 + SG_SYNACK_WINDOW;
  for (std::int64_t seq = 1; seq < 60'000; seq += 777) {
    peer.send(data(seq, seq + 777));
    peer.wait(200ms);
    ASSERT_GT(right_edge(), edge - (1 << SG_WINDOW_SCALE)) << seq;
    edge = std::max(edge, right_edge());
  }
}

TEST_F(SmallReceiveBuffer, AShutWindowTakesNoDataButStillTakesAcksAndResets) {
  const std::int64_t seq = fill();
  EXPECT_EQ(peer.last().window, 0);
  EXPECT_LE(seq, 65'536 + 8192);
  const std::string shut = ". 1 ack " + std::to_string(seq);
  EXPECT_EQ(peer.send(data(seq, seq + 1)), shut);
  write(10);
  peer.send(data(seq, seq + 1, 11));
  EXPECT_EQ(stream().unacknowledged(), 0U);
  peer.send("R " + std::to_string(seq));
  EXPECT_EQ(stream().error(), StreamError::reset);
  EXPECT_EQ(read(), pattern(static_cast<std::size_t>(seq - 1)));
}

TEST_F(SmallReceiveBuffer, TheWindowReopensOnlyByAUsefulAmount) {
  const std::int64_t seq = fill();
  stream().consume(300);
  EXPECT_EQ(peer.wait(1s), "");
  peer.send(data(seq - 1, seq - 1));
  EXPECT_EQ(peer.last().window, 0);
  read();
  EXPECT_EQ(peer.heard(), ". 1 ack " + std::to_string(seq));
  EXPECT_GT(right_edge(), seq + 30'000);
}

TEST_F(SmallReceiveBuffer, TinySegmentsCannotPushTheWindowPastTheBuffer) {
  std::int64_t seq = 1;
  for (int i = 0; i < 3000; ++i) {
    peer.send(data(seq, seq + 100));
    peer.wait(200ms);
    seq = peer.last().line.ack;
  }
  EXPECT_GE(stream().readable(), 60'000U);
  EXPECT_EQ(peer.last().window, 0);
  EXPECT_LE(stream().readable(), 2 * 65'536U);
}

}  // namespace
}  // namespace syngate::sim
