// The client's handshake and its path manager, against a scripted server.
#include <gmock/gmock.h>

#include "multipath_peer.hpp"

namespace syngate::sim {
namespace {

class MptcpClient : public MultipathScript {
 protected:
  MptcpClient()
      : MultipathScript(
            {.addresses = {frames::address("192.0.2.1"), frames::address("192.0.2.2")}}) {
    how.mptcp.enabled = true;
    how.ecn = false;
  }

  void open(std::uint8_t more_flags = 0) {
    connect(peer, how);
    mp.accept(peer, more_flags);
  }
  void establish(std::uint8_t more_flags = 0) {
    open(more_flags);
    mp.send(peer, ". 1 ack 1", mp.dack(1));
  }
  /// Completes the join whose SYN has been heard.
  void accept_join(Peer& on) {
    mp.send(on, "S. 0 ack 1", mp.join_syn_ack(0));
    mp.send(on, ". 1 ack 1", mp.dack(1));
  }
  /// Another flow to the server's first address and port.
  Peer& same_server() { return add_peer(); }

  ConnectOptions how;
};

TEST_F(MptcpClient, ItsSynHasNoKeyAndItsFirstDataHasBoth) {
  connect(peer, how);
  EXPECT_EQ(mp.heard(peer), "S 0 capable");
  EXPECT_EQ(mp.send(peer, "S. 0 ack 1", mp.answer()), ". 1 ack 1 keys");
  write(1500);
  EXPECT_EQ(mp.heard(peer), ". 1:1001 ack 1 keys+1000, . 1001:1501 ack 1 dack 1 map 1001@1001+500");
}

TEST_F(MptcpClient, ItRepeatsItsKeyUntilItSeesADataAck) {
  open();
  EXPECT_EQ(mp.next(peer), ". 1 ack 1 keys");
  EXPECT_EQ(mp.send(peer, "S. 0 ack 1", mp.answer()), ". 1 ack 1 keys");
  mp.send(peer, ". 1 ack 1", mp.dack(1));
  EXPECT_EQ(mp.wait(peer, 1min), "");
  write(10);
  EXPECT_EQ(mp.heard(peer), ". 1:11 ack 1 dack 1 map 1@1+10");
}

TEST_F(MptcpClient, TheFirstDataKeepsItsKeyAfterAnInferredDataAck) {
  mp.checksums = true;
  open();
  write(1500);
  mp.heard(peer);
  mp.send(peer, ". 1 ack 1 sack 1001:1501", mp.dack(1));
  EXPECT_EQ(mp.next(peer), ". 1:1001 ack 1 keys+1000 sum");
}

TEST_F(MptcpClient, ItsDataFinIsASegmentOfItsOwn) {
  open();
  write(10);
  stream().shutdown();
  EXPECT_EQ(mp.heard(peer), ". 1:11 ack 1 keys+10, . 11 ack 1 dack 1 dfin 11");
}

TEST_F(MptcpClient, AnEarlyReplyIsAcknowledgedWithTheKeyAndADataAck) {
  open();
  mp.send_data(peer, ". 1:31 ack 1", 1);
  EXPECT_EQ(mp.wait(peer, 50ms), ". 1 ack 31 keys dack 31");
  EXPECT_EQ(read(), pattern(30));
  EXPECT_TRUE(stream().facts().mptcp);
}

TEST_F(MptcpClient, FastOpenDataLiesOutsideTheDataSequence) {
  how.fastopen = true;
  host.cookies.entries[{host.network.addresses[0], peer.envelope.source.address}] = {{1, 2, 3, 4},
                                                                                     4};
  connect(peer, how);
  write(20);
  EXPECT_EQ(mp.heard(peer), "S 0:20 capable");
  EXPECT_EQ(mp.send(peer, "S. 0 ack 21", mp.answer()), ". 21 ack 1 keys");
  write(10);
  EXPECT_EQ(mp.heard(peer), ". 21:31 ack 1 keys+10");
  mp.send(peer, ". 1 ack 31", mp.dack(11));
  EXPECT_EQ(stream().unacknowledged(), 0);
}

TEST_F(MptcpClient, AServerWithoutMptcpGetsPlainTcp) {
  connect(peer, how);
  write(10);
  mp.heard(peer);
  EXPECT_EQ(mp.send(peer, "S. 0 ack 1", plain_options()), ". 1 ack 1, . 1:11 ack 1");
  EXPECT_FALSE(stream().facts().mptcp);
}

TEST_F(MptcpClient, AFinOnAPlainSynAckEndsTheStream) {
  connect(peer, how);
  mp.heard(peer);
  EXPECT_EQ(mp.send(peer, "SF. 0:5 ack 1", plain_options()), ". 1 ack 7");
  EXPECT_EQ(read(), pattern(5));
  EXPECT_TRUE(stream().at_end());
}

TEST_F(MptcpClient, ItFallsBackWhenItsDataGetsNoDataAck) {
  open();
  write(10);
  mp.heard(peer);
  // The server may have our key, and would send its data again if it were all acknowledged.
  EXPECT_EQ(mp.send(peer, ". 1:21 ack 11"), ". 11 ack 20 fail 1 dack 21");
  stream().shutdown();
  EXPECT_EQ(mp.heard(peer), "F. 11 ack 20 dack 21 dfin 11");
  EXPECT_EQ(read(), pattern(20));
  EXPECT_EQ(stream().unacknowledged(), 0);
}

TEST_F(MptcpClient, ADataFinWithNoDataBeforeItFollowsAnotherCopyOfTheKey) {
  open();
  stream().shutdown();
  EXPECT_EQ(mp.heard(peer), ". 1 ack 1 keys, . 1 ack 1 dack 1 dfin 1");
}

TEST_F(MptcpClient, ARepeatedKeyDoesNotCrowdTheDataFinOutOfAFullRing) {
  open();
  host.rings.send_capacity = 1;
  stream().shutdown();
  EXPECT_EQ(mp.wait(peer, 10ms), ". 1 ack 1 keys, . 1 ack 1 dack 1 dfin 1");
  host.rings.send_capacity = unlimited;
}

TEST_F(MptcpClient, ItSendsAFinWhenNothingAnswersItsDataFin) {
  open();
  stream().shutdown();
  EXPECT_THAT(mp.wait(peer, 5s), testing::HasSubstr("dfin 1, F. 1 ack 1"));
}

TEST_F(MptcpClient, ItDropsTheOptionFromASynThatKeepsGettingLost) {
  connect(peer, how);
  EXPECT_EQ(mp.wait(peer, 8s), "S 0 capable, S 0 capable, S 0 capable, S 0");
}

TEST_F(MptcpClient, ItJoinsFromItsOwnAddressAndSendsNoDataBeforeTheFourthAck) {
  how.mptcp.addresses = {{frames::address("192.0.2.2")}};
  open();
  Peer& joined = same_server();
  mp.send(peer, ". 1 ack 1", mp.dack(1));
  EXPECT_EQ(mp.heard(joined), "S 0 join 1");
  EXPECT_EQ(joined.last().source.address, frames::address("192.0.2.2"));
  EXPECT_EQ(mp.send(joined, "S. 0 ack 1", mp.join_syn_ack(0)), ". 1 ack 1 proof");
  write(11'000);
  EXPECT_EQ(mp.next(joined), ". 1 ack 1 proof");
  EXPECT_THAT(mp.send(joined, ". 1 ack 1", mp.dack(1)),
              testing::StartsWith(". 1:1001 ack 1 dack 1 map 10001@1+1000"));
}

TEST_F(MptcpClient, ItResetsAJoinWhoseHmacIsWrong) {
  how.mptcp.addresses = {{frames::address("192.0.2.2"), 0, true}};
  open();
  Peer& joined = same_server();
  mp.send(peer, ". 1 ack 1", mp.dack(1));
  EXPECT_EQ(mp.heard(joined), "S 0 join 1 backup");
  ++mp.key;
  EXPECT_EQ(mp.send(joined, "S. 0 ack 1", mp.join_syn_ack(0)), "R. 1 ack 1 reason 1");
  EXPECT_EQ(stream().error(), StreamError::none);
}

TEST_F(MptcpClient, UnderTheCFlagItJoinsOnlyAnAnnouncedAddress) {
  how.mptcp.addresses = {{frames::address("192.0.2.2")}};
  open(0x20);
  mp.send(peer, ". 1 ack 1", mp.dack(1));
  EXPECT_EQ(mp.send(peer, ". 1 ack 1", mp.announce(2, "203.0.113.9")),
            ". 1 ack 1 echo 2 203.0.113.9 dack 1");
  EXPECT_EQ(mp.heard(second), "S 0 join 1");
  EXPECT_EQ(unclaimed, 0);
}

TEST_F(MptcpClient, AFirstAddressThatIsABackupSaysSoWithMpPrio) {
  how.mptcp.addresses = {{frames::address("192.0.2.1"), 0, true}};
  open();
  EXPECT_EQ(mp.send(peer, ". 1 ack 1", mp.dack(1)), ". 1 ack 1 prio backup dack 1");
}

TEST_F(MptcpClient, ItFallsBackWhenItsDataGetsOnlyAnUnreadableOption) {
  open();
  write(10);
  mp.send(peer, ". 1 ack 11", option::raw(30, {0x20, 0x03, 1}));
  pass(1s);
  EXPECT_EQ(stream().unacknowledged(), 0);
  EXPECT_FALSE(stream().facts().mptcp);
}

TEST_F(MptcpClient, DataInAJoinsSynAckNeverReachesTheStream) {
  how.mptcp.addresses = {{frames::address("192.0.2.2")}};
  open();
  Peer& joined = same_server();
  mp.send(peer, ". 1 ack 1", mp.dack(1));
  mp.heard(joined);
  EXPECT_EQ(mp.send(joined, "S. 0:20 ack 1", mp.join_syn_ack(0)), "R. 1 ack 1 reason 1");
  EXPECT_EQ(read(), "");
}

TEST_F(MptcpClient, AJoinThatIsUnderWayAtTheEndStillCarriesTheLastDataAck) {
  how.mptcp.addresses = {{frames::address("192.0.2.2")}};
  open();
  Peer& joined = same_server();
  mp.send(peer, ". 1 ack 1", mp.dack(1));
  mp.heard(joined);
  mp.send(joined, "S. 0 ack 1", mp.join_syn_ack(0));
  stream().shutdown();
  mp.send(peer, ". 1 ack 1", mp.dack(2));
  mp.send(peer, ". 1 ack 1", mp.data_fin(1));
  EXPECT_EQ(mp.send(joined, ". 1 ack 1", mp.dack(2)), "F. 1 ack 1 dack 2");
}

TEST_F(MptcpClient, ItJoinsOnlyOnceTheServerHasItsKey) {
  how.mptcp.addresses = {{frames::address("192.0.2.2")}};
  open();
  Peer& joined = same_server();
  write(1500);
  mp.send(peer, ". 1 ack 1 sack 1001:1501", mp.dack(1));
  EXPECT_EQ(mp.heard(joined), "");
  mp.send(peer, ". 1 ack 1501", mp.dack(1501));
  EXPECT_EQ(mp.heard(joined), "S 0 join 1");
}

TEST_F(MptcpClient, AJoinThatFailedIsTriedAgainOnlyAfterANewAnnouncement) {
  establish();
  mp.send(peer, ". 1 ack 1", mp.announce(2, "203.0.113.9"));
  EXPECT_EQ(mp.heard(second), "S 0 join 0");
  mp.send(second, "R. 0 ack 1");
  Peer& again = add_peer("203.0.113.9");
  EXPECT_EQ(mp.wait(again, 5min), "");
  mp.send(peer, ". 1 ack 1", mp.announce(2, "203.0.113.9"));
  EXPECT_EQ(mp.heard(again), "S 0 join 0");
}

TEST_F(MptcpClient, ItJoinsNoAddressThatCannotBeThePeers) {
  host.network.addresses.push_back(frames::address("2001:db8::1"));
  establish();
  std::uint8_t id = 0;
  for (const char* address : {"0.0.0.0", "127.0.0.1", "169.254.1.1", "224.0.0.1", "255.255.255.255",
                              "::", "::1", "fe80::1", "ff02::1"}) {
    EXPECT_THAT(mp.send(peer, ". 1 ack 1", mp.announce(++id, address)), testing::HasSubstr("echo"));
  }
  EXPECT_EQ(unclaimed, 0);
  EXPECT_EQ(host.network.leased.size(), 1);
}

TEST_F(MptcpClient, AnIdKeepsItsAddress) {
  establish();
  mp.send(peer, ". 1 ack 1", mp.announce(2, "203.0.113.10"));
  mp.send(peer, ". 1 ack 1", mp.announce(2, "203.0.113.9"));
  EXPECT_EQ(mp.heard(second), "");
}

TEST_F(MptcpClient, ItReplacesItsOnlySubflowAfterAResetByAMiddlebox) {
  establish();
  Peer& again = same_server();
  write(100);
  mp.send(peer, "R 1");
  EXPECT_EQ(mp.heard(again), "S 0 join 0");
  accept_join(again);
  EXPECT_EQ(again.last().payload, frames::text(pattern(100)));
  EXPECT_EQ(stream().error(), StreamError::none);

  Peer& last = same_server();
  mp.send(again, "R 1");
  mp.heard(last);
  mp.send(last, "R. 0 ack 1");
  EXPECT_EQ(stream().error(), StreamError::reset);
}

TEST_F(MptcpClient, ItAcceptsAResetThatGivesAReason) {
  establish();
  mp.send(peer, "R 1", option::raw(30, {0x80, 0x03}));
  EXPECT_EQ(stream().error(), StreamError::reset);
}

TEST_F(MptcpClient, UnderTheCFlagNothingMakesItJoinTheFirstAddress) {
  how.mptcp.addresses = {{frames::address("192.0.2.2")}};
  establish(0x20);
  Peer& joined = same_server();
  mp.send(peer, ". 1 ack 1", mp.announce(1, "198.51.100.7"));
  mp.send(peer, "R 1");
  EXPECT_EQ(mp.heard(joined), "");
  EXPECT_EQ(stream().error(), StreamError::reset);
}

TEST_F(MptcpClient, ItFollowsAnAnnouncementOnlyOnceADssOptionHasCome) {
  open();
  Peer& announced = add_peer("203.0.113.20");
  EXPECT_THAT(mp.send(peer, ". 1 ack 1", mp.announce(1, "203.0.113.20")),
              testing::StartsWith(". 0 ack 1"));
  EXPECT_THAT(mp.next(peer), testing::StartsWith(". 0 ack 1"));
  EXPECT_EQ(mp.wait(announced, 5s), "");
  mp.send(peer, ". 1 ack 1", mp.dack(1));
  EXPECT_THAT(mp.heard(announced), testing::StartsWith("S 0"));
}

TEST_F(MptcpClient, AnyAckEndsAJoinsHandshake) {
  establish();
  Peer& announced = add_peer("203.0.113.20");
  mp.send(peer, ". 1 ack 1", mp.announce(1, "203.0.113.20"));
  mp.heard(announced);
  mp.send(announced, "S. 0 ack 1", mp.join_syn_ack(1));
  EXPECT_EQ(mp.send(announced, ". 1 ack 1"), "");
  EXPECT_EQ(count(Counter::mptcp_joins), 1);
}

TEST_F(MptcpClient, AServerCannotAimSynsWithoutEndByWithdrawingAddresses) {
  establish();
  for (int host_number = 1; host_number <= 200; ++host_number) {
    mp.send(peer, ". 1 ack 1", mp.announce(1, "203.0.114." + std::to_string(host_number)));
    mp.send(peer, ". 1 ack 1", MultipathPeer::withdraw(1));
  }
  EXPECT_EQ(unclaimed, 64);
}

}  // namespace
}  // namespace syngate::sim
