// Segments from a sender who cannot see the connection (RFC 5961).

#include "sim/fixture.hpp"

namespace syngate::sim {
namespace {

class BlindSegments : public Scripted {
 protected:
  BlindSegments() { peer.open(); }
  void TearDown() override {
    EXPECT_EQ(stream().error(), StreamError::none);
    EXPECT_EQ(stream().readable(), 0U);
    Scripted::TearDown();
  }
};

TEST_F(BlindSegments, AResetInsideTheWindowGetsAChallenge) {
  EXPECT_EQ(peer.send("R 2"), ". 1 ack 1");
  EXPECT_EQ(count(Counter::challenge_acks), 1U);
}

TEST_F(BlindSegments, AResetOutsideTheWindowGetsNothing) {
  EXPECT_EQ(peer.send("R 0"), "");
  EXPECT_EQ(peer.send("R 50000000"), "");
  EXPECT_EQ(peer.send("R -10:10"), "");
}

TEST_F(BlindSegments, ASynAnywhereGetsAChallenge) {
  for (const char* line : {"S 1", "S 500", "S 900000000", "S. 1:11 ack 1"}) {
    EXPECT_EQ(peer.send(line), ". 1 ack 1") << line;
    pass(1s);
  }
}

TEST_F(BlindSegments, DataThatAcknowledgesWhatWasNeverSentIsDropped) {
  EXPECT_EQ(peer.send(". 1:11 ack 2"), ". 1 ack 1");
}

TEST_F(BlindSegments, DataThatAcknowledgesTheDistantPastIsDropped) {
  EXPECT_EQ(peer.send(". 1:11 ack -9000000"), ". 1 ack 1");
}

TEST_F(BlindSegments, DataThatAcknowledgesBytesBeforeTheSynIsDropped) {
  EXPECT_EQ(peer.send("F. 1:11 ack -1000"), ". 1 ack 1");
  EXPECT_FALSE(stream().at_end());
}

TEST_F(BlindSegments, AnAckOutsideTheWindowAcknowledgesNothing) {
  write(100);
  peer.send(". 900000000 ack 101");
  peer.send(". -900000000 ack 101");
  EXPECT_EQ(stream().unacknowledged(), 100U);
}

TEST_F(BlindSegments, ChallengesAreLimitedForEachConnectionApart) {
  Peer& other = add_peer("198.51.100.8");
  other.open();
  for (int i = 0; i < 1000; ++i) peer.send(i % 2 == 0 ? "R 2" : ". 900000000 ack 1");
  EXPECT_GE(count(Counter::challenge_acks), 10U);
  EXPECT_LE(peer.log.size(), 20U);
  EXPECT_EQ(other.send("R 2"), ". 1 ack 1");
  pass(5s);
  EXPECT_EQ(peer.send("R 2"), ". 1 ack 1");
}

}  // namespace
}  // namespace syngate::sim
