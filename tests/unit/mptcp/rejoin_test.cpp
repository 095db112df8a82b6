// A server whose last subflow has gone (break-before-make, RFC 8684 3.3.3 and 3.5).
#include "multipath_peer.hpp"

namespace syngate::sim {
namespace {

using MptcpRejoin = MultipathScript;

TEST_F(MptcpRejoin, AJoinCarriesOnAfterTheOnlySubflowWasReset) {
  mp.open(peer);
  mp.send_data(peer, ". 1:101 ack 1", 1);
  write(100);
  mp.send(peer, "R 101");
  pass(10s);
  write(100);
  mp.send(second, "S 0", mp.join_syn(1));
  EXPECT_EQ(mp.send(second, ". 1 ack 1", mp.join_ack()),
            ". 1:101 ack 1 dack 101 map 1@1+100, . 101:201 ack 1 dack 101 map 101@101+100");
  mp.send(second, ". 1 ack 201", mp.dack(201));
  pass(1min);
  mp.send_data(second, ". 1:101 ack 201", 101);
  EXPECT_EQ(read(), pattern(200));
  EXPECT_EQ(host.engine().connections(1).at(0).subflows.size(), 1);
}

TEST_F(MptcpRejoin, AJoinCarriesOnAfterTheOnlySubflowWasClosed) {
  mp.open(peer);
  EXPECT_EQ(mp.send(peer, "F. 1 ack 1", mp.dack(1)), "F. 1 ack 2 dack 1");
  mp.send(peer, ". 2 ack 2", mp.dack(1));
  stream().shutdown();
  mp.join(second, 1);
  EXPECT_EQ(mp.send(second, ". 1 ack 1", mp.data_fin(1)), ". 1 ack 1 dack 2");
  mp.send(second, ". 1 ack 1", mp.dack(2));
  EXPECT_TRUE(stream().delivered());
  EXPECT_TRUE(stream().at_end());
}

TEST_F(MptcpRejoin, TheWaitEndsAfterFifteenSecondsWhateverIsHalfOpen) {
  mp.open(peer);
  mp.send(peer, "R 1");
  pass(14s);
  mp.send(second, "S 0", mp.join_syn(1));
  EXPECT_EQ(stream().error(), StreamError::none);
  pass(1100ms);
  EXPECT_EQ(stream().error(), StreamError::reset);
}

TEST_F(MptcpRejoin, TheFlowIsFreeDuringTheWaitForAJoin) {
  mp.open(peer);
  mp.send(peer, "R 1");
  EXPECT_EQ(mp.send(peer, ". 1:11 ack 1").substr(0, 1), "R");
  peer.iss += 100'000;
  mp.join(peer, 0);
  mp.send_data(peer, ". 1:101 ack 1", 1);
  EXPECT_EQ(read(), pattern(100));
}

TEST_F(MptcpRejoin, AStreamMayBeUsedAfterItsLastSubflowTimedOut) {
  mp.open(peer);
  write(50'000);
  pass(1h);
  EXPECT_EQ(stream().error(), StreamError::timed_out);
  stream().shutdown();
  EXPECT_EQ(mp.wait(peer, 1s).find("dfin"), std::string::npos);
}

TEST_F(MptcpRejoin, AFastcloseLeavesNoWait) {
  mp.open(peer);
  mp.send(peer, "R 1", mp.fastclose());
  EXPECT_EQ(stream().error(), StreamError::reset);
}

TEST_F(MptcpRejoin, AConnectionThatCannotBeJoinedDoesNotWaitForAJoin) {
  mp.send(peer, "S 0", mp.offer());
  mp.send_data(peer, ". 1:101 ack 1", 1);
  mp.send(peer, "R 101");
  EXPECT_EQ(stream().error(), StreamError::reset);
}

}  // namespace
}  // namespace syngate::sim
