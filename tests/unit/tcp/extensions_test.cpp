// Window scaling, timestamps and PAWS (RFC 7323).

#include "sim/fixture.hpp"

namespace syngate::sim {
namespace {

using Scaling = Scripted;

class Timestamps : public Scripted {
 protected:
  Timestamps() { peer.open(stamped_options()); }
};

TEST_F(Scaling, ThePeersWindowIsShiftedExceptInItsSyn) {
  connect(peer);
  write(9000);
  peer.heard();
  EXPECT_EQ(peer.send("S. 0 ack 1 win 1000", join({option::mss(1000), option::scale(3)})),
            ". 1 ack 1, . 1:1001 ack 1");
  EXPECT_EQ(peer.send(". 1 ack 1001 win 250"), ". 1001:2001 ack 1, . 2001:3001 ack 1");
}

TEST_F(Scaling, AShiftAboveFourteenCountsAsFourteen) {
  peer.window = 1;
  peer.open(join({option::mss(1460), option::scale(20)}));
  write(20'000);
  peer.heard();
  peer.send(". 1 ack 1461 win 0");
  peer.send(". 1 ack 1461 win 1");
  EXPECT_LE(peer.last().line.data.end, 1461 + 16'384);
  EXPECT_GT(peer.last().line.data.end, 14'601);
}

TEST_F(Scaling, AnAckIsNotNumberedBehindDataForTheSakeOfRounding) {
  peer.window = 16;
  peer.open();
  write(2048);
  peer.heard();
  peer.send(". 1 ack 1001 win 8");
  EXPECT_EQ(peer.send(". 11:21 ack 1001 win 8"), ". 2049 ack 1 sack 11:21");
  peer.send(". 1 ack 1002 win 1");
  EXPECT_EQ(peer.send(". 21:31 ack 1002 win 1"), ". 1130 ack 1 sack 11:31") << "it truly shrank";
}

TEST_F(Scaling, WithoutThePeersOfferWindowsAreUnscaled) {
  peer.window = 1000;
  peer.open(option::mss(1000));
  EXPECT_FALSE(peer.last().option(option::kind_scale));
  peer.send(". 1:1001 ack 1");
  write(3000);
  EXPECT_EQ(peer.heard(), ". 1:1001 ack 1001");
  EXPECT_GE(peer.last().window, SG_SYNACK_WINDOW - 1000);
}

TEST_F(Scaling, TheOptionMeansNothingOutsideASyn) {
  peer.window = 1000;
  peer.open(option::mss(1000));
  peer.send(". 1 ack 1", join({option::scale(7), option::mss(100)}));
  write(3000);
  EXPECT_EQ(peer.heard(), ". 1:1001 ack 1");
}

TEST_F(Scaling, TimestampsThatWereNotAgreedAreNeitherSentNorChecked) {
  peer.open();
  peer.send(". 1:11 ack 1", option::timestamps(5000));
  peer.send(". 11:21 ack 1", option::timestamps(1));
  peer.wait(1s);
  EXPECT_EQ(peer.last().line.ack, 21);
  EXPECT_FALSE(peer.last().option(option::kind_timestamps));
}

TEST_F(Timestamps, TheClockTicksEveryMillisecondAndTheSynIsEchoed) {
  const Heard syn_ack = peer.last();
  EXPECT_EQ(syn_ack.echo(), 1000U);
  pass(2s);
  write(1000);
  EXPECT_EQ(peer.heard(), ". 1:1001 ack 1");
  EXPECT_EQ(peer.last().timestamp() - syn_ack.timestamp(), 2100U);
}

TEST_F(Timestamps, EachFlowHasItsOwnOffset) {
  Peer& other = add_peer("198.51.100.8");
  other.open(stamped_options());
  EXPECT_GT(other.last().timestamp() - peer.last().timestamp() + 1000, 2000U);
}

TEST_F(Timestamps, ADelayedAckEchoesTheEarliestSegment) {
  for (const char* line : {". 1:11 ack 1 val 2000", ". 11:21 ack 1 val 2001"}) {
    host.receive(frames::build(peer.segment(line)), now);
  }
  EXPECT_EQ(peer.next(), ". 1 ack 21");
  EXPECT_EQ(peer.last().echo(), 2000U);
}

TEST_F(Timestamps, TheSegmentThatFillsAHoleIsEchoedAndNotTheOnesBehindIt) {
  peer.send(". 1:11 ack 1 val 2000");
  peer.wait(1s);
  peer.send(". 21:31 ack 1 val 2002");
  EXPECT_EQ(peer.last().echo(), 2000U);
  peer.send(". 11:21 ack 1 val 2001");
  EXPECT_EQ(peer.last().echo(), 2001U);
}

TEST_F(Timestamps, AnOldTimestampMarksAnOldDuplicate) {
  peer.send(". 1:11 ack 1 val 5000");
  peer.wait(1s);
  EXPECT_EQ(peer.send(". 11:21 ack 1 val 4999"), ". 1 ack 11");
  EXPECT_EQ(count(Counter::drop_paws), 1U);
  EXPECT_EQ(stream().readable(), 10U);
}

TEST_F(Timestamps, ThePeersClockMayWrap) {
  std::int64_t seq = 1;
  for (const char* value : {" val 2000000000", " val 4000000000", " val 5"}) {
    peer.send(data(seq, seq + 10) + value);
    peer.wait(1s);
    seq += 10;
  }
  EXPECT_EQ(read(), pattern(30));
}

TEST_F(Timestamps, AfterTwentyFourIdleDaysAnyTimestampIsTaken) {
  pass(24h * 26);
  peer.send(". 1:11 ack 1");
  EXPECT_EQ(read(), pattern(10));
}

TEST_F(Timestamps, ASegmentOutsideTheWindowDoesNotMoveTheReference) {
  peer.send(". -900000 ack 1 val 1000000000");
  peer.send(". 1 ack 900000 val 1000000000");
  peer.send(". 1:11 ack 1");
  EXPECT_EQ(read(), pattern(10));
}

TEST_F(Timestamps, AResetIsExemptFromPaws) {
  peer.send("R 1 val 1");
  EXPECT_EQ(stream().error(), StreamError::reset);
}

TEST_F(Timestamps, TheThirdAckMayLackTimestamps) {
  Peer& other = add_peer("198.51.100.8");
  other.send("S 0", stamped_options());
  other.send(". 1:11 ack 1 nots");
  EXPECT_EQ(read(), pattern(10));
}

TEST_F(Timestamps, AnEchoGivesARetransmissionItsRoundTripTime) {
  write(100);
  peer.heard();
  peer.next();
  pass(20ms);
  peer.send(". 1 ack 101");
  EXPECT_TRUE(is_about(stream().facts().rtt, 90ms));
}

TEST_F(Timestamps, TheBackOffOfAnOutageEndsWithTheFirstProgress) {
  write(100);
  peer.heard();
  const std::string original = " ecr " + std::to_string(peer.last().timestamp());
  peer.wait(5min);
  peer.send(". 1 ack 101" + original);
  write(100);
  peer.wait(2s);
  EXPECT_EQ(peer.last().line.data.begin, 101);
  EXPECT_LT(now - peer.last().at, 1500ms);
}

TEST_F(Timestamps, AnEchoFromTheFutureIsNoSample) {
  write(100);
  peer.heard();
  peer.next();
  peer.send(". 1 ack 101 ecr " + std::to_string(peer.last().timestamp() + 50'000));
  EXPECT_EQ(stream().facts().rtt, 100ms);
}

}  // namespace
}  // namespace syngate::sim
