// The closing states of RFC 9293 3.6, and resets.

#include "sim/fixture.hpp"

namespace syngate::sim {
namespace {

class Closing : public Scripted {
 protected:
  Closing() { peer.open(); }
};

TEST_F(Closing, TheSideThatClosesFirstEndsInTimeWait) {
  stream().shutdown();
  EXPECT_EQ(peer.heard(), "F. 1 ack 1");
  EXPECT_EQ(subflow().state, "FIN-WAIT-1");
  EXPECT_FALSE(stream().delivered());
  EXPECT_EQ(peer.send(". 1 ack 2"), "");
  EXPECT_EQ(subflow().state, "FIN-WAIT-2");
  EXPECT_TRUE(stream().delivered());
  EXPECT_EQ(peer.send("F. 1 ack 2"), ". 2 ack 2");
  EXPECT_TRUE(stream().at_end());
  EXPECT_EQ(host.usage().time_wait, 1U);
  EXPECT_EQ(count(Counter::closed_orderly), 1U);
}

TEST_F(Closing, TheSideThatClosesLastReleasesItsFlowAtOnce) {
  EXPECT_EQ(peer.send("F. 1 ack 1") + peer.wait(100ms), ". 1 ack 2");
  EXPECT_EQ(subflow().state, "CLOSE-WAIT");
  EXPECT_TRUE(stream().at_end());
  stream().shutdown();
  EXPECT_EQ(peer.heard(), "F. 1 ack 2");
  EXPECT_EQ(subflow().state, "LAST-ACK");
  EXPECT_EQ(peer.send(". 2 ack 2"), "");
  EXPECT_TRUE(stream().delivered());
  EXPECT_EQ(stream().error(), StreamError::none);
  EXPECT_TRUE(host.tables.flows.empty());
}

TEST_F(Closing, TwoFinsThatCrossLeadThroughClosing) {
  stream().shutdown();
  peer.heard();
  EXPECT_EQ(peer.send("F. 1 ack 1"), ". 2 ack 2");
  EXPECT_EQ(subflow().state, "CLOSING");
  EXPECT_EQ(peer.next(), "F. 1 ack 2");
  EXPECT_EQ(peer.send(". 2 ack 2"), "");
  EXPECT_EQ(host.usage().time_wait, 1U);
}

TEST_F(Closing, ReadingGoesOnAfterShutdown) {
  stream().shutdown();
  peer.heard();
  peer.send(". 1 ack 2");
  pass(1h);
  peer.send(". 1:501 ack 2");
  EXPECT_EQ(read(), pattern(500));
  EXPECT_EQ(write(1), 0U);
}

TEST_F(Closing, WritingGoesOnAfterThePeersFin) {
  peer.send("F. 1 ack 1");
  peer.wait(1h);
  write(500);
  EXPECT_EQ(peer.heard(), ". 1:501 ack 2");
}

TEST_F(Closing, TheFinWaitsForQueuedData) {
  peer.send(". 1 ack 1 win 0");
  write(1500);
  stream().shutdown();
  EXPECT_EQ(peer.heard(), "");
  EXPECT_EQ(peer.send(". 1 ack 1"), ". 1:1001 ack 1, F. 1001:1501 ack 1");
}

TEST_F(Closing, ALostFinIsSentAgain) {
  write(100);
  stream().shutdown();
  peer.heard();
  peer.send(". 1 ack 101");
  EXPECT_EQ(peer.next(), "F. 101 ack 1");
  EXPECT_EQ(peer.next(), "F. 101 ack 1");
}

TEST_F(Closing, AFinBehindAHoleEndsTheStreamOnlyOnceTheHoleIsFilled) {
  peer.send("F. 101:201 ack 1");
  EXPECT_EQ(peer.last().line.ack, 1);
  EXPECT_FALSE(stream().at_end());
  EXPECT_EQ(peer.send(". 1:101 ack 1"), ". 1 ack 202");
  EXPECT_FALSE(stream().at_end());
  EXPECT_EQ(read(), pattern(200));
  EXPECT_TRUE(stream().at_end());
}

TEST_F(Closing, BytesBehindTheFinAreNeverDelivered) {
  peer.send(". 201:301 ack 1");
  peer.send("F. 1:101 ack 1");
  peer.send(". 102:201 ack 1");
  peer.send(". 101:301 ack 1");
  EXPECT_EQ(read(), pattern(100));
}

TEST_F(Closing, AFinBehindAHoleThatLaterDataContradictsCutsNothingOff) {
  peer.send("F. 101 ack 1");
  peer.send("R 101");
  peer.send(". 1:201 ack 1");
  EXPECT_EQ(read(), pattern(200));
  EXPECT_FALSE(stream().at_end());
  peer.send("F. 201 ack 1");
  EXPECT_TRUE(stream().at_end());
}

TEST_F(Closing, AFinInTheMiddleOfDeliveredBytesIsNoEnd) {
  peer.send(". 1:201 ack 1");
  peer.send("F. 1:101 ack 1");
  EXPECT_EQ(read(), pattern(200));
  EXPECT_FALSE(stream().at_end());
}

TEST_F(Closing, AResetIsAnErrorAndEarlierBytesStayReadable) {
  peer.send(". 1:101 ack 1");
  peer.wait(1s);
  EXPECT_EQ(peer.send("R 101"), "");
  EXPECT_EQ(stream().error(), StreamError::reset);
  EXPECT_EQ(read(), pattern(100));
  EXPECT_FALSE(stream().at_end());
  EXPECT_EQ(write(1), 0U);
  EXPECT_EQ(count(Counter::closed_reset), 1U);
}

TEST_F(Closing, AResetBeforeTheFinIsAcknowledgedIsNoDelivery) {
  peer.send("F. 1 ack 1");
  write(100);
  stream().shutdown();
  peer.send("R 2");
  EXPECT_EQ(stream().error(), StreamError::reset);
  EXPECT_FALSE(stream().delivered());
}

TEST_F(Closing, AbortSendsOneResetAtTheNextSequenceNumber) {
  write(100);
  peer.heard();
  stream().abort();
  EXPECT_EQ(peer.wait(1min), "R. 101 ack 1");
  EXPECT_EQ(stream().error(), StreamError::aborted);
  EXPECT_EQ(count(Counter::closed_aborted), 1U);
}

TEST_F(Closing, DroppingAStreamWithoutShutdownResets) {
  streams.clear();
  EXPECT_EQ(peer.heard(), "R. 1 ack 1");
}

TEST_F(Closing, ADroppedStreamDrainsAndDiscardsWhatArrives) {
  write(100);
  stream().shutdown();
  streams.clear();
  EXPECT_EQ(peer.heard(), "F. 1:101 ack 1");
  EXPECT_EQ(peer.next(), "F. 1:101 ack 1");
  EXPECT_EQ(peer.send(". 1:1001 ack 102") + peer.wait(100ms), ". 102 ack 1001");
  EXPECT_EQ(host.usage().buffer_bytes, 0U);
}

TEST_F(Closing, ADroppedStreamDoesNotWaitForThePeersFinForEver) {
  stream().shutdown();
  streams.clear();
  peer.send(". 1 ack 2");
  pass(5min);
  EXPECT_EQ(host.leftovers(), "");
}

using Reopening = Scripted;

TEST_F(Reopening, TimeWaitReturnsWhenTheSynThatEndedItWasAnOldCopy) {
  peer.open();
  stream().shutdown();
  peer.heard();
  peer.send("F. 1 ack 2");
  const std::uint32_t first_iss = peer.host_iss;
  EXPECT_EQ(peer.send("S 5000", plain_options()).substr(0, 2), "S.");
  EXPECT_EQ(host.usage().time_wait, 0U);
  peer.send("R 5001");
  peer.host_iss = first_iss;
  EXPECT_EQ(peer.send("F. 1 ack 2"), ". 2 ack 2");
}

TEST_F(Reopening, TheSideThatClosedFirstWaitsEvenIfItsFinLeftLast) {
  peer.window = 0;
  peer.open();
  write(10);
  stream().shutdown();
  settle();
  EXPECT_EQ(subflow().state, "FIN-WAIT-1");
  EXPECT_EQ(peer.send("F. 1 ack 1 win 100"), "F. 1:11 ack 2");
  EXPECT_EQ(subflow().state, "CLOSING");
  peer.send(". 2 ack 12");
  EXPECT_EQ(peer.send("F. 1 ack 12"), ". 12 ack 2");
}

}  // namespace
}  // namespace syngate::sim
