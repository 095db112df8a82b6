// Several segments in one frame, for a device with TSO.

#include "sim/fixture.hpp"

namespace syngate::sim {
namespace {

class LargeSends : public Scripted {
 protected:
  LargeSends() { host.rings.tso = true; }
};

TEST_F(LargeSends, AWriteLeavesAsOneFrameWithPshAndFinOnItsLastSegment) {
  peer.open();
  host.rings.send_capacity = 0;
  write(2500);
  stream().shutdown();
  host.rings.send_capacity = unlimited;
  EXPECT_EQ(peer.heard(), ". 1:1001 ack 1, . 1001:2001 ack 1, F. 2001:2501 ack 1");
  EXPECT_NE(peer.last().flags & frames::psh, 0);
  EXPECT_EQ(count(Counter::large_sends), 1U);
}

TEST_F(LargeSends, AFrameThatCwndCutsShortHasPshToo) {
  peer.open();
  write(50'000);
  peer.heard();
  EXPECT_EQ(peer.last().line.data.end, 10'001);
  EXPECT_NE(peer.last().flags & frames::psh, 0);
  EXPECT_EQ(count(Counter::large_sends), 1U);
}

TEST_F(LargeSends, OnlyWholeSegmentsGoIntoAWindowThatEndsBetweenTwo) {
  peer.window = 3500;
  peer.open(join({option::mss(1000), option::sack()}));
  write(50'000);
  EXPECT_EQ(peer.heard(), ". 1:1001 ack 1, . 1001:2001 ack 1, . 2001:3001 ack 1");
}

TEST_F(LargeSends, OnlyTheLostSegmentIsSentAgain) {
  peer.open();
  write(10'000);
  peer.wait(100ms);
  EXPECT_EQ(peer.send(". 1 ack 2001 sack 3001:10001"), ". 2001:3001 ack 1");
}

TEST_F(LargeSends, AfterAPauseAFrameKeepsToTheSmallerWindow) {
  peer.open();
  write(30'000);
  for (const std::int64_t ack : {10'001, 30'001}) {
    pass(100ms);
    peer.send(data(1, 1, ack));
  }
  ASSERT_GT(subflow().congestion_window, 15'000U);
  pass(1min);
  write(30'000);
  peer.heard();
  EXPECT_EQ(peer.last().line.data.end, 40'001);
}

}  // namespace
}  // namespace syngate::sim
