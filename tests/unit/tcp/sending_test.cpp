// The send window, zero-window probes and keep-alives (RFC 9293 3.8).

#include "sim/fixture.hpp"

namespace syngate::sim {
namespace {

class Sending : public Scripted {
 protected:
  /// Without scaling, so that "win" is in bytes.
  Sending() { peer.open(join({option::mss(1000), option::sack()})); }

  /// A bare ACK may close the window, but shrinks it only if it acknowledges more.
  void shrink_window(int size) {
    peer.send(". 1 ack 1 win 0");
    peer.send(". 1 ack 1 win " + std::to_string(size));
  }
};

class KeepAlive : public Scripted {
 protected:
  KeepAlive() {
    listen({{.keepalive = 2h}});
    peer.open();
  }
};

TEST_F(Sending, AWriteIsCutAtTheMssAndItsEndIsPushed) {
  write(2500);
  EXPECT_EQ(peer.heard(), ". 1:1001 ack 1, . 1001:2001 ack 1, . 2001:2501 ack 1");
  EXPECT_NE(peer.last().flags & frames::psh, 0);
  EXPECT_EQ(stream().unacknowledged(), 2500U);
  peer.send(". 1 ack 1501");
  EXPECT_EQ(stream().unacknowledged(), 1000U);
}

TEST_F(Sending, WritesOfOneTurnShareASegment) {
  write(10);
  write(20);
  EXPECT_EQ(peer.heard(), ". 1:31 ack 1");
}

TEST_F(Sending, SackBlocksTakeTheirRoomFromThePayload) {
  peer.send(". 101:201 ack 1");
  write(1000);
  peer.heard();
  for (const Heard& one : peer.log) EXPECT_LE(one.options.size() + one.payload.size(), 1000U);
  EXPECT_EQ(peer.last().line.data.end, 1001);
}

TEST_F(Sending, ThePeersWindowIsNeverExceeded) {
  shrink_window(2000);
  write(5000);
  EXPECT_EQ(peer.heard(), ". 1:1001 ack 1, . 1001:2001 ack 1");
  EXPECT_EQ(peer.send(". 1 ack 1001 win 2000"), ". 2001:3001 ack 1");
}

TEST_F(Sending, ASliverOfWindowIsNotUsedWhileDataIsInFlight) {
  shrink_window(2000);
  write(5000);
  peer.heard();
  EXPECT_EQ(peer.send(". 1 ack 1001 win 1100"), "");
  EXPECT_EQ(peer.send(". 1 ack 2001 win 1100"), ". 2001:3001 ack 1");
}

TEST_F(Sending, ASliverOfWindowIsUsedInTheEnd) {
  shrink_window(100);
  write(5000);
  EXPECT_EQ(peer.next(), ". 1:101 ack 1");
  EXPECT_LE(peer.waited(), 1s);
}

TEST_F(Sending, APeerWhoseWholeWindowIsBelowTheMssIsServedAtOnce) {
  Peer& tiny = add_peer("198.51.100.8");
  tiny.window = 300;
  tiny.open(option::mss(1000));
  write(5000);
  EXPECT_EQ(tiny.heard(), ". 1:301 ack 1");
}

TEST_F(Sending, AnOlderSegmentDoesNotChangeTheWindow) {
  peer.send(". 101:201 ack 1 win 0");
  peer.send(". 1:101 ack 1 win 5000");
  write(1000);
  EXPECT_EQ(peer.heard(), "");
}

TEST_F(Sending, AZeroWindowIsProbedWithBackOff) {
  peer.send(". 1 ack 1 win 0");
  write(1000);
  Duration previous = 100ms;
  for (int probe = 0; probe < 5; ++probe) {
    EXPECT_EQ(peer.next(), ". 0 ack 1");
    EXPECT_GT(peer.waited() * 2, std::exchange(previous, peer.waited()) * 3);
    peer.send(". 1 ack 1 win 0");
  }
  EXPECT_EQ(count(Counter::window_probes), 5U);
  EXPECT_EQ(peer.send(". 1 ack 1 win 1000"), ". 1:1001 ack 1");
}

TEST_F(Sending, APeerThatAnswersProbesStaysForEver) {
  peer.send(". 1 ack 1 win 0");
  write(1000);
  while (now < start_of_time + 5h) {
    ASSERT_EQ(peer.next(3min), ". 0 ack 1");
    peer.send(". 1 ack 1 win 0");
  }
  EXPECT_EQ(stream().error(), StreamError::none);
}

TEST_F(Sending, APeerThatIgnoresProbesTimesOut) {
  peer.send(". 1 ack 1 win 0");
  write(1000);
  pass(30min);
  EXPECT_EQ(stream().error(), StreamError::timed_out);
}

TEST_F(Sending, AWindowThatShrinksToZeroUnderDataIsProbedWithoutTimingOut) {
  write(3000);
  peer.heard();
  peer.send(". 1 ack 1001 win 0");
  while (now < start_of_time + 1h) {
    ASSERT_NE(peer.next(3min), "");
    peer.send(". 1 ack 1001 win 0");
  }
  ASSERT_EQ(stream().error(), StreamError::none);
  EXPECT_TRUE((peer.send(". 1 ack 1001 win 5000") + peer.wait(1s)).starts_with(". 1001:2001"));
}

TEST_F(Sending, AFinNeedsNoWindowForLong) {
  peer.send(". 1 ack 1 win 0");
  stream().shutdown();
  peer.next();
  peer.send(". 1 ack 1 win 10");
  EXPECT_NE(peer.last().flags & frames::fin, 0);
}

TEST_F(Sending, AnIdleConnectionSendsNothingAndHasNoTimer) {
  EXPECT_EQ(peer.wait(48h), "");
  EXPECT_EQ(host.deadline(), never);
  EXPECT_EQ(stream().error(), StreamError::none);
}

TEST_F(KeepAlive, AnIdleConnectionIsProbedAndAnAnswerStartsTheWaitAgain) {
  for (int round = 0; round < 2; ++round) {
    EXPECT_EQ(peer.next(), ". 0 ack 1");
    EXPECT_TRUE(is_about(peer.waited(), 2h));
    peer.send(". 1 ack 1");
  }
  EXPECT_EQ(count(Counter::keepalive_probes), 2U);
}

TEST_F(KeepAlive, TrafficPostponesTheProbe) {
  pass(90min);
  peer.send(". 1:2 ack 1");
  peer.wait(1s);
  EXPECT_EQ(peer.wait(119min), "");
}

TEST_F(KeepAlive, OnlySeveralUnansweredProbesEndTheConnection) {
  peer.next();
  EXPECT_EQ(peer.next(), ". 0 ack 1");
  EXPECT_EQ(stream().error(), StreamError::none);
  pass(1h);
  EXPECT_EQ(stream().error(), StreamError::timed_out);
}

}  // namespace
}  // namespace syngate::sim
