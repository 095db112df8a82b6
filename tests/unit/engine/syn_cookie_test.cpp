// Connections that the engine first hears of when their SYN cookie returns.

#include "sim/fixture.hpp"

namespace syngate::sim {
namespace {

class FromCookie : public Scripted {
 protected:
  FromCookie() { host.gate.stateless = true; }
};

TEST_F(FromCookie, TheThirdAckOpensWithTheCookiesTerms) {
  peer.send("S 0", option::windows_syn());
  EXPECT_EQ(host.leftovers(), "");
  EXPECT_EQ(peer.send(". 1 ack 1 win 12"), "");
  EXPECT_TRUE(stream().facts().stateless);
  EXPECT_EQ(count(Counter::opened_cookie), 1U);
  write(9000);
  EXPECT_EQ(peer.heard(), ". 1:1461 ack 1, . 1461:2921 ack 1");
  EXPECT_EQ(peer.send(". 11:21 ack 1 win 12"), ". 2921 ack 1 sack 11:21");
  EXPECT_GT(peer.last().window, 0);
  EXPECT_LT(peer.last().window, 4096) << "it is scaled";
}

TEST_F(FromCookie, WhatWasNotOfferedIsNotUsed) {
  peer.open(option::mss(1460));
  EXPECT_EQ(peer.send(". 11:21 ack 1 win 1460"), ". 1 ack 1");
  EXPECT_GE(peer.last().window, SG_SYNACK_WINDOW);
  EXPECT_TRUE(peer.last().options.empty());
}

TEST_F(FromCookie, TheClientsMssIsNeverExceededAndLittleIsLost) {
  host.network.link_mtu = 9000;
  host.network.changed();
  for (const std::uint16_t mss : std::array<std::uint16_t, 4>{536, 1240, 1412, 8960}) {
    Peer& client = add_peer("198.51.100.7", mss);
    client.open(option::windows_syn(mss));
    write(9000);
    client.heard();
    EXPECT_LE(client.log.at(1).payload.size(), mss);
    EXPECT_GE(client.log.at(1).payload.size(), mss * 96U / 100);
  }
}

TEST_F(FromCookie, TheOwnMtuStillLimitsSegments) {
  peer.open(option::windows_syn(8960));
  write(2000);
  EXPECT_EQ(peer.heard(), ". 1:1461 ack 1, . 1461:2001 ack 1");
}

TEST_F(FromCookie, TimestampsGoOnFromTheGatesWithoutSteppingBack) {
  peer.open(option::linux_syn());
  write(10);
  peer.heard();
  EXPECT_LT(peer.last().timestamp() - peer.log[0].timestamp(), 1'000'000U);
  EXPECT_EQ(peer.last().echo(), peer.clock());
}

TEST_F(FromCookie, TimestampsAgreedButMissingFromTheThirdAckStillConnect) {
  peer.send("S 0", option::linux_syn());
  peer.send(". 1 ack 1 nots");
  peer.send(". 1:11 ack 1");
  EXPECT_EQ(read(), pattern(10));
}

TEST_F(FromCookie, DataAndFinOpenWhenTheThirdAckWasLost) {
  peer.send("S 0", plain_options());
  EXPECT_EQ(peer.send("F. 1:11 ack 1") + peer.wait(1s), ". 1 ack 12");
  EXPECT_EQ(read(), pattern(10));
  EXPECT_TRUE(stream().at_end());
}

TEST_F(FromCookie, ASecondSegmentNeverOpensAtAShiftedPosition) {
  peer.send("S 0", plain_options());
  EXPECT_EQ(peer.send(". 3:13 ack 1"), "");
  EXPECT_TRUE(streams.empty());
  peer.send(". 1:3 ack 1");
  peer.send(". 3:13 ack 1");
  EXPECT_EQ(read(), pattern(12));
}

TEST_F(FromCookie, TwoSegmentsAdmittedBeforeAdoptionMakeOneConnection) {
  peer.send("S 0", plain_options());
  const auto ack = host.gate.judge(frames::build(peer.segment(". 1 ack 1")), now);
  const auto first = host.gate.judge(frames::build(peer.segment(". 1:11 ack 1")), now);
  host.engine().receive(ack.for_worker, now);
  host.engine().receive(first.for_worker, now);
  settle();
  EXPECT_EQ(streams.size(), 1U);
  EXPECT_EQ(read(), pattern(10));
}

TEST_F(FromCookie, ALateCopyOfTheRequestDoesNotOpenTheConnectionAgain) {
  peer.send("S 0", plain_options());
  peer.send("F. 1:11 ack 1");
  stream().shutdown();
  peer.send(". 12 ack 2");
  pass(1s);
  peer.send("F. 1:11 ack 1");
  EXPECT_EQ(streams.size(), 1U);
  EXPECT_EQ(count(Counter::drop_old_duplicate), 1U);
}

TEST_F(FromCookie, ARetransmittedRequestDoesNotReopenAnAbortedConnection) {
  peer.send("S 0", plain_options());
  peer.send(". 1:11 ack 1");
  stream().abort();
  peer.wait(1s);
  peer.send(". 1:11 ack 1");
  EXPECT_EQ(streams.size(), 1U);
}

TEST_F(FromCookie, AServerThatSpeaksFirstOpensOnTheClientsNextSegment) {
  peer.send("S 0", plain_options());
  EXPECT_EQ(peer.wait(20s), "");
  peer.send(". 1:2 ack 1");
  write(10);
  EXPECT_EQ(peer.heard(), ". 1:11 ack 2");
}

}  // namespace
}  // namespace syngate::sim
