// The retransmission timer (RFC 6298). The peer has no SACK, so no loss probe comes first.

#include "sim/fixture.hpp"

namespace syngate::sim {
namespace {

class RetransmissionTimer : public Scripted {
 protected:
  void open(Duration rtt) {
    peer.rtt = rtt;
    peer.open(option::mss(1000));
  }
  /// Sends a segment and measures the time until it is sent again.
  Duration timeout() {
    write(100);
    const std::string first = peer.heard();
    EXPECT_EQ(peer.next(), first);
    return peer.waited();
  }
};

TEST_F(RetransmissionTimer, TheFirstSampleGivesThreeTimesItself) {
  open(800ms);
  EXPECT_TRUE(is_about(timeout(), 2400ms));
  EXPECT_EQ(count(Counter::timeouts), 1U);
}

TEST_F(RetransmissionTimer, LaterSamplesAreSmoothed) {
  open(800ms);
  write(100);
  peer.wait(1600ms);
  peer.send(". 1 ack 101");
  // RTTVAR = 3/4 * 400 + 1/4 * 800, and SRTT = 7/8 * 800 + 1/8 * 1600.
  EXPECT_EQ(stream().facts().rtt, 900ms);
  EXPECT_TRUE(is_about(timeout(), 900ms + 4 * 500ms));
}

TEST_F(RetransmissionTimer, ItNeverUndercutsADelayedAck) {
  open(1ms);
  EXPECT_GE(timeout(), 200ms);
}

TEST_F(RetransmissionTimer, ItDoublesUpToACapOfAtLeastAMinute) {
  open(800ms);
  Duration expected = timeout();
  for (int round = 0; round < 4; ++round) {
    EXPECT_EQ(peer.next(), ". 1:101 ack 1");
    EXPECT_NEAR(peer.waited() / 1.0ms, (expected *= 2) / 1.0ms, 100);
  }
  peer.next();
  EXPECT_GE(peer.waited(), 60s);
}

TEST_F(RetransmissionTimer, ARetransmittedSegmentGivesNoSample) {
  open(800ms);
  timeout();
  pass(10ms);
  peer.send(". 1 ack 101");
  EXPECT_EQ(stream().facts().rtt, 800ms);
  EXPECT_TRUE(is_about(timeout(), 4800ms)) << "the back-off stays until a new sample";
}

TEST_F(RetransmissionTimer, NewDataDoesNotRestartItButAnAckDoes) {
  open(800ms);
  write(100);
  pass(800ms);
  write(100);
  peer.send(". 1 ack 101");
  pass(500ms);
  write(100);
  peer.heard();
  EXPECT_TRUE(peer.next().starts_with(". 101:"));
  EXPECT_TRUE(is_about(peer.waited(), 800ms + 4 * 300ms - 500ms));
}

TEST_F(RetransmissionTimer, ATimeoutResendsOneSegmentAndSlowStartsFromThere) {
  open(800ms);
  write(6000);
  peer.heard();
  EXPECT_EQ(peer.next(), ". 1:1001 ack 1");
  pass(800ms);
  EXPECT_EQ(peer.send(". 1 ack 1001"), ". 1001:2001 ack 1, . 2001:3001 ack 1");
}

TEST_F(RetransmissionTimer, APartlyAcknowledgedSegmentIsResentFromTheAck) {
  open(800ms);
  write(1000);
  peer.send(". 1 ack 401");
  EXPECT_EQ(peer.next(), ". 401:1001 ack 1");
}

TEST_F(RetransmissionTimer, AfterLostSynsItStartsAtThreeSecondsWithAWindowOfOne) {
  connect(peer, {.ecn = false});
  peer.heard();
  peer.next();
  peer.next();
  peer.send("S. 0 ack 1", option::mss(1000));
  write(5000);
  EXPECT_EQ(peer.heard(), ". 1:1001 ack 1");
  peer.next();
  EXPECT_TRUE(is_about(peer.waited(), 3s));
}

TEST_F(RetransmissionTimer, ASilentPeerIsGivenUpAfterAtLeastAHundredSeconds) {
  open(100ms);
  write(100);
  pass(100s);
  EXPECT_EQ(stream().error(), StreamError::none);
  pass(30min);
  EXPECT_EQ(stream().error(), StreamError::timed_out);
}

}  // namespace
}  // namespace syngate::sim
