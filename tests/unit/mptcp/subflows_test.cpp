// A server with several subflows: joins, the scheduler and addresses (RFC 8684 3.2 to 3.6).
#include <gmock/gmock.h>

#include "multipath_peer.hpp"

namespace syngate::sim {
namespace {

class MptcpSubflows : public MultipathScript {
 protected:
  MptcpSubflows() : MultipathScript({.workers = 2, .limits = {.half_open_joins = 4}}) {}

  void open_both(Duration second_rtt, bool backup = false) {
    mp.open(peer);
    second.rtt = second_rtt;
    mp.join(second, 1, backup);
  }
  void announce(std::string_view address, std::uint16_t port = 0) {
    options.mptcp.addresses.push_back({frames::address(address), port});
    listen(options);
    mp.send(peer, "S 0", mp.offer());
  }
};

TEST_F(MptcpSubflows, AJoinOfTheOtherFamilyOnAnotherQueueCarriesData) {
  mp.open(peer);
  Peer& other = add_peer("2001:db8:1::7");
  other.queue = 1;
  EXPECT_EQ(mp.send(other, "S 0", mp.join_syn(1)).substr(0, 16), "S. 0 ack 1 join ");
  EXPECT_EQ(mp.send(other, ". 1 ack 1", mp.join_ack()), ". 1 ack 1 dack 1");
  EXPECT_EQ(mp.send(other, ". 1 ack 1", mp.join_ack()), ". 1 ack 1 dack 1");
  mp.send_data(other, ". 1:101 ack 1", 101);
  EXPECT_EQ(read(), "");
  mp.send_data(peer, ". 1:101 ack 1", 1);
  EXPECT_EQ(read(), pattern(200));
  EXPECT_EQ(count(Counter::handed_over), 4);
  EXPECT_EQ(count(Counter::segments_received), 7);
  EXPECT_EQ(host.engine().connections(1).at(0).subflows.size(), 2);
}

TEST_F(MptcpSubflows, AWrongHmacResetsOnlyTheJoin) {
  mp.open(peer);
  mp.send(second, "S 0", mp.join_syn(1));
  auto proof = mp.join_ack();
  proof.back() ^= 1;
  EXPECT_EQ(mp.send(second, ". 1:11 ack 1", proof), "R. 1 ack 1 reason 1");
  EXPECT_EQ(count(Counter::mptcp_bad_hmac), 1);
  mp.send_data(peer, ". 1:101 ack 1", 1);
  EXPECT_EQ(read(), pattern(100));
}

TEST_F(MptcpSubflows, HalfOpenJoinsAreBoundedAndExpire) {
  mp.open(peer);
  for (std::uint16_t port = 1; port <= 40; ++port) {
    mp.send(add_peer("203.0.113.9", port), "S 0", mp.join_syn(1));
  }
  EXPECT_EQ(host.usage().half_open, 4);
  EXPECT_EQ(count(Counter::mptcp_joins_refused), 36);
  pass(16s);
  mp.join(second, 1);
  EXPECT_EQ(host.usage().half_open, 0);
}

TEST_F(MptcpSubflows, AConnectionHasAtMostEightSubflows) {
  mp.open(peer);
  for (std::uint8_t id = 1; id < 8; ++id) mp.join(add_peer("203.0.113.9", id), id);
  EXPECT_EQ(mp.send(second, "S 0", mp.join_syn(8)).substr(0, 2), "R.");
  EXPECT_EQ(stream().facts().subflows, 8);
}

TEST_F(MptcpSubflows, ANinthSubflowEvictsAStaleOne) {
  peer.rtt = 20ms;
  mp.open(peer);
  for (std::uint8_t id = 1; id < 8; ++id) mp.join(add_peer("203.0.113.9", id), id);
  write(100);
  pass(600ms);
  mp.send(second, "S 0", mp.join_syn(8));
  mp.send(second, ". 1 ack 1", mp.join_ack());
  EXPECT_THAT(mp.heard(peer), testing::EndsWith("R. 101 ack 1 reason 2"));
  EXPECT_EQ(stream().facts().subflows, 8);
}

TEST_F(MptcpSubflows, ASlowSubflowTakesOnlyWhatAFastOneWouldDeliverLater) {
  open_both(20ms);
  write(11'000);
  EXPECT_EQ(mp.heard(peer), "");
  write(40'000);
  EXPECT_THAT(mp.heard(peer), testing::StartsWith(". 1:1001 ack 1 dack 1 map 10001@1+1000"));
}

TEST_F(MptcpSubflows, TheLowestRoundTripTimeSendsFirstAndTheOtherTakesTheRest) {
  open_both(60ms);
  write(11'000);
  EXPECT_EQ(mp.heard(peer), ". 1:1001 ack 1 dack 1 map 10001@1+1000");
  EXPECT_EQ(second.last().line.data.end, 10'001);
}

TEST_F(MptcpSubflows, AnIdleFastSubflowReinjectsWhatASlowOneHolds) {
  open_both(20ms);
  write(50'000);
  ASSERT_THAT(mp.heard(peer), testing::StartsWith(". 1:1001 ack 1 dack 1 map 10001@1+1000"));
  mp.heard(second);
  std::string sent;
  for (int round = 0; round < 3; ++round) {
    pass(20ms);
    const auto line = ". 1 ack " + std::to_string(second.last().line.data.end);
    sent += mp.send(second, line, mp.dack(10'001));
  }
  EXPECT_THAT(sent, testing::HasSubstr("map 10001@"));
}

TEST_F(MptcpSubflows, SubflowsShareOneReceiveWindow) {
  open_both(20ms);
  const int before = second.last().window;
  for (int place = 1; place < 25'600; place += 1024) {
    mp.send_data(peer, ". " + std::to_string(place) + ":" + std::to_string(place + 1024) + " ack 1",
                 place);
  }
  mp.send(second, ". 1 ack 1", mp.join_ack());
  EXPECT_EQ(second.last().window, before - 25'600 / 256);
}

TEST_F(MptcpSubflows, CoupledSubflowsGrowAboutAsOneTcpWould) {
  open_both(100ms);
  std::array<std::int64_t, 2> acked{1, 1};
  const auto round = [&](bool lose) {
    write(1'000'000);
    pass(100ms);
    const std::array ends{peer.last().line.data.end, second.last().line.data.end};
    for (std::size_t index = 0; index < 2; ++index) {
      Peer& on = index == 0 ? peer : second;
      const auto line = ". 1 ack " + std::to_string(acked[index]);
      if (lose)
        on.send(line + " sack " + std::to_string(acked[index] + 1000) + ":" +
                    std::to_string(ends[index]),
                mp.dack(acked[0] + acked[1] - 1));
    }
    if (lose) pass(100ms);
    acked = ends;
    peer.send(". 1 ack " + std::to_string(ends[0]), mp.dack(ends[0] + ends[1] - 1));
    second.send(". 1 ack " + std::to_string(ends[1]), mp.dack(ends[0] + ends[1] - 1));
  };
  const auto total = [&] {
    const auto subflows = host.engine().connections(1).at(0).subflows;
    return subflows.at(0).congestion_window + subflows.at(1).congestion_window;
  };
  round(true);
  round(false);
  const auto before = total();
  for (int rounds = 0; rounds < 20; ++rounds) round(false);
  // Two uncoupled flows would gain 40 segments.
  EXPECT_GT(total() - before, 5'000);
  EXPECT_LE(total() - before, 20'000);
}

TEST_F(MptcpSubflows, WhatAStalledSubflowHoldsGoesAgainOnTheOther) {
  open_both(20ms);
  write(100);
  EXPECT_EQ(mp.heard(second), ". 1:101 ack 1 dack 1 map 1@1+100");
  EXPECT_EQ(mp.next(peer), ". 1:101 ack 1 dack 1 map 1@1+100");
  EXPECT_LT(peer.waited(), 1s);
  mp.send(peer, ". 1 ack 101", mp.dack(101));
  write(100);
  EXPECT_EQ(mp.heard(peer), ". 101:201 ack 1 dack 1 map 101@101+100");
  mp.send(peer, ". 1 ack 201", mp.dack(201));
  // The stream has let the bytes go, but the stalled subflow still owes them to its path.
  mp.heard(second);
  EXPECT_EQ(mp.next(second), ". 1:101 ack 1 dack 1 map 1@1+100");
}

TEST_F(MptcpSubflows, AResetSubflowsDataGoesAgainAtOnce) {
  open_both(20ms);
  write(100);
  mp.send(second, "R 1", option::raw(30, {0x80, 0x03}));
  EXPECT_EQ(mp.heard(peer), ". 1:101 ack 1 dack 1 map 1@1+100");
  EXPECT_EQ(count(Counter::mptcp_tcprst_received), 1);
  EXPECT_EQ(stream().error(), StreamError::none);
}

TEST_F(MptcpSubflows, ABackupIsUsedOnlyAfterItsPriorityChanges) {
  open_both(20ms, true);
  write(15'000);
  EXPECT_EQ(mp.heard(second), "");
  EXPECT_EQ(mp.send(second, ". 1 ack 1", MultipathPeer::priority(false)).substr(0, 40),
            ". 1:1001 ack 1 dack 1 map 10001@1+1000, ");
}

TEST_F(MptcpSubflows, ABackupTakesOverFromOneThatDiesBehindAClosedWindow) {
  open_both(20ms, true);
  write(65'535);
  mp.send(peer, ". 1 ack 10001 win 0", mp.dack(10'001));
  mp.send(second, ". 1 ack 1", mp.dack(10'001));
  EXPECT_GT(second.last().payload.size(), 0);
}

TEST_F(MptcpSubflows, EachSubflowProbesTheSharedWindow) {
  peer.window = second.window = 0;
  open_both(20ms, true);
  mp.send(peer, ". 1 ack 1", mp.dack(1));
  write(100);
  EXPECT_EQ(mp.wait(second, 300ms), ". 0 ack 1 dack 1");
}

TEST_F(MptcpSubflows, AnAckMayLeaveOutADataAckThatHasNotMoved) {
  open_both(20ms);
  write(100);
  mp.send(second, ". 1 ack 101", mp.dack(101));
  write(100);
  mp.heard(second);
  EXPECT_EQ(mp.send(second, ". 1 ack 201"), "");
  // No DATA_ACK follows, so the path strips it.
  EXPECT_EQ(mp.next(second), "R. 201 ack 1 reason 6");
  EXPECT_EQ(mp.heard(peer), ". 1:101 ack 1 dack 1 map 101@1+100");
}

TEST_F(MptcpSubflows, TheFirstAckOfAJoinsDataMustHaveADataAck) {
  open_both(20ms);
  write(100);
  mp.heard(second);
  EXPECT_EQ(mp.send(second, ". 1 ack 101"), "R. 101 ack 1 reason 6");
}

TEST_F(MptcpSubflows, StrippedOptionsOnAJoinResetOnlyThatSubflow) {
  open_both(20ms);
  EXPECT_EQ(mp.send(second, ". 1:101 ack 1"), "R. 1 ack 101 reason 6");
  mp.send_data(peer, ". 1:51 ack 1", 1);
  EXPECT_EQ(read(), pattern(50));
  EXPECT_TRUE(stream().facts().mptcp);
}

TEST_F(MptcpSubflows, AWrongChecksumResetsItsSubflowWithMpFailAndDeliversNothing) {
  mp.checksums = true;
  open_both(20ms);
  auto segment = second.segment(". 1:101 ack 1", mp.map(51, 1, 100));
  EXPECT_EQ(mp.send(second, segment), "R. 1 ack 101 fail 51 reason 6");
  mp.send_data(peer, ". 1:101 ack 1", 1);
  EXPECT_EQ(read(), pattern(100));
}

TEST_F(MptcpSubflows, AnAbortSendsFastcloseOnEachSubflow) {
  open_both(20ms);
  stream().abort();
  EXPECT_EQ(mp.heard(peer), "R. 1 ack 1 fastclose reason 0");
  EXPECT_EQ(mp.heard(second), "R. 1 ack 1 fastclose reason 0");
}

TEST_F(MptcpSubflows, AnAbortShowsNoKeyToAHalfOpenJoin) {
  mp.open(peer);
  mp.send(second, "S 0", mp.join_syn(1));
  stream().abort();
  EXPECT_EQ(mp.heard(second), "R. 1 ack 1 reason 0");
}

TEST_F(MptcpSubflows, FastcloseEndsAllSubflowsButOnlyWithOurKey) {
  open_both(20ms);
  ++mp.host_key;
  EXPECT_EQ(mp.send(peer, ". 1 ack 1", mp.fastclose()), "");
  --mp.host_key;
  EXPECT_EQ(mp.send(peer, ". 1 ack 1", mp.fastclose()), "R. 1 ack 1 reason 0");
  EXPECT_EQ(mp.heard(second), "R. 1 ack 1 reason 0");
  EXPECT_EQ(stream().error(), StreamError::reset);
}

TEST_F(MptcpSubflows, AnAddressIsAnnouncedUntilItIsEchoed) {
  announce("2001:db8::1");
  EXPECT_EQ(mp.send(peer, ". 1 ack 1", mp.keys()), ". 1 ack 1 dack 1, . 1 ack 1 add 1 2001:db8::1");
  EXPECT_EQ(mp.next(peer), ". 1 ack 1 add 1 2001:db8::1");
  mp.send(peer, ". 1 ack 1", MultipathPeer::echo(1, "2001:db8::1"));
  EXPECT_EQ(mp.wait(peer, 1min), "");
  EXPECT_EQ(mp.send(add_peer("2001:db8:1::7"), "S 0", mp.join_syn(1)), "S. 0 ack 1 join 1");
}

TEST_F(MptcpSubflows, AddressesAreAnnouncedOneAtATime) {
  options.mptcp.addresses = {{frames::address("192.0.2.9")}};
  announce("2001:db8::1");
  EXPECT_EQ(mp.send(peer, ". 1 ack 1", mp.keys()),
            ". 1 ack 1 dack 1, . 1 ack 1 add 1 192.0.2.9 dack 1");
  EXPECT_EQ(mp.send(peer, ". 1 ack 1", MultipathPeer::echo(1, "192.0.2.9")),
            ". 1 ack 1 add 2 2001:db8::1");
}

TEST_F(MptcpSubflows, TheLongestAnnouncementFitsBesideTimestamps) {
  options.mptcp.addresses = {{frames::address("2001:db8::1"), 8080}};
  listen(options);
  mp.send(peer, "S 0", join({mp.offer(), option::timestamps(1000)}));
  EXPECT_EQ(mp.send(peer, ". 1 ack 1", mp.keys()),
            ". 1 ack 1 dack 1, . 1 ack 1 add 1 2001:db8::1 port 8080");
  EXPECT_EQ(peer.last().echo(), 1000);
}

TEST_F(MptcpSubflows, TheCFlagRefusesJoinsToTheFirstAddress) {
  options.mptcp.join_initial = false;
  listen(options);
  EXPECT_EQ(mp.send(peer, "S 0", mp.offer()), "S. 0 ack 1 key C");
  mp.send(peer, ". 1 ack 1", mp.keys());
  EXPECT_EQ(mp.send(second, "S 0", mp.join_syn(1)).substr(0, 2), "R.");
  mp.join(add_peer("2001:db8:1::7"), 1);
}

TEST_F(MptcpSubflows, AnAddressThatTheHostLosesIsWithdrawn) {
  announce("2001:db8::1");
  mp.send(peer, ". 1 ack 1", mp.keys());
  mp.send(peer, ". 1 ack 1", MultipathPeer::echo(1, "2001:db8::1"));
  mp.join(add_peer("2001:db8:1::7"), 1);
  host.network.addresses.pop_back();
  host.network.changed();
  EXPECT_EQ(mp.heard(peer), ". 1 ack 1 remove 1 dack 1");
  EXPECT_EQ(stream().facts().subflows, 1);
}

TEST_F(MptcpSubflows, AnAnnouncementIsEchoedOnlyWithItsRightHmac) {
  mp.open(peer);
  auto option = mp.announce(3, "203.0.113.9");
  EXPECT_EQ(mp.send(peer, ". 1 ack 1", option), ". 1 ack 1 echo 3 203.0.113.9 dack 1");
  option.back() ^= 1;
  EXPECT_EQ(mp.send(peer, ". 1 ack 1", option), "");
  EXPECT_EQ(count(Counter::mptcp_bad_hmac), 1);
}

TEST_F(MptcpSubflows, AWithdrawnAddressKeepsItsSubflowOnlyIfItAnswersAProbe) {
  open_both(20ms);
  mp.send(peer, ". 1 ack 1", MultipathPeer::withdraw(1));
  EXPECT_EQ(mp.heard(second), ". 0 ack 1 dack 1");
  mp.send(second, ". 1 ack 1", mp.dack(1));
  EXPECT_EQ(mp.wait(second, 1min), "");
  mp.send(peer, ". 1 ack 1", MultipathPeer::withdraw(1));
  EXPECT_EQ(mp.wait(second, 1s), ". 0 ack 1 dack 1, R. 1 ack 1 reason 0");
}

TEST_F(MptcpSubflows, ARepeatedDataFinWithRoomOnOnlyOneSubflowIsSentOnce) {
  open_both(100ms);
  stream().shutdown();
  settle();
  host.rings.send_capacity = 1;
  const auto before = count(Counter::segments_sent);
  for (int turn = 0; turn < 20 && count(Counter::segments_sent) == before; ++turn) step(now + 1s);
  for (int turn = 0; turn < 20; ++turn) settle();
  EXPECT_EQ(count(Counter::segments_sent), before + 1);
  host.rings.send_capacity = unlimited;
}

TEST_F(MptcpSubflows, AtTheEndAStaleSubflowIsResetOnlyIfItHasDataOutstanding) {
  open_both(20ms);
  write(100);
  mp.next(peer);
  mp.send(peer, ". 1 ack 101", mp.dack(101));
  Peer& third = add_peer("203.0.113.10");
  mp.join(third, 2);
  mp.send(peer, ". 1 ack 101", MultipathPeer::withdraw(2));
  stream().shutdown();
  settle();
  mp.send(peer, ". 1 ack 101", join({mp.dack(102), mp.data_fin(1)}));
  mp.send(peer, ". 1 ack 101", mp.dack(102));
  EXPECT_THAT(mp.heard(second), testing::EndsWith("reason 4"));
  EXPECT_THAT(mp.heard(third), testing::HasSubstr("F. 1 ack 1"));
}

TEST_F(MptcpSubflows, AnAckWithASubtypeOtherThanDssIsNoDuplicateAck) {
  mp.send(peer, "S 0", join({option::mss(1028), option::mp_capable()}));
  mp.send(peer, ". 1 ack 1", mp.keys());
  write(5000);
  mp.heard(peer);
  for (int copy = 0; copy < 4; ++copy) mp.send(peer, ". 1 ack 1", option::raw(30, {0xf0, 0}));
  EXPECT_EQ(count(Counter::segments_retransmitted), 0);
  for (int copy = 0; copy < 3; ++copy) mp.send(peer, ". 1 ack 1", mp.dack(1));
  EXPECT_EQ(count(Counter::segments_retransmitted), 1);
}

TEST_F(MptcpSubflows, ASynThatIsRepeatedWithoutTheOptionGetsAnAnswerWithout) {
  EXPECT_EQ(mp.send(peer, "S 0", mp.offer()), "S. 0 ack 1 key");
  EXPECT_EQ(mp.send(peer, "S 0", plain_options()), "S. 0 ack 1");
  peer.send(". 1:11 ack 1");
  EXPECT_EQ(read(), pattern(10));
  EXPECT_FALSE(stream().facts().mptcp);
}

TEST_F(MptcpSubflows, NothingIsUrgentOnMptcp) {
  mp.open(peer);
  frames::Segment segment = peer.segment(". 1:101 ack 1", mp.map(1, 1, 100));
  segment.flags |= frames::urg;
  segment.urgent = 50;
  mp.send(peer, segment);
  EXPECT_EQ(stream().facts().urgent, 0);
  EXPECT_EQ(read(), pattern(100));
  EXPECT_FALSE(stream().mark_urgent());
}

TEST_F(MptcpSubflows, ShortWritesWaitWhileThePeerHasAGapInTheData) {
  open_both(60ms);
  write(11'000);
  EXPECT_EQ(mp.heard(peer), ". 1:1001 ack 1 dack 1 map 10001@1+1000");
  mp.send(peer, ". 1 ack 1001", mp.dack(1));
  write(600);
  EXPECT_EQ(mp.heard(peer), "");
  write(600);
  EXPECT_EQ(mp.heard(peer), ". 1001:2001 ack 1 dack 1 map 11001@1001+1000");
  mp.heard(second);
  EXPECT_EQ(mp.send(second, ". 1 ack 10001", mp.dack(11'001)),
            ". 10001:10201 ack 1 dack 1 map 12001@10001+200");
}

TEST_F(MptcpSubflows, ADataAckThatOnlyLagsHoldsNothingBack) {
  open_both(60ms);
  write(1000);
  EXPECT_EQ(mp.heard(second), ". 1:1001 ack 1 dack 1 map 1@1+1000");
  mp.send(second, ". 1 ack 1001", mp.dack(1));
  write(100);
  EXPECT_EQ(mp.heard(second), ". 1001:1101 ack 1 dack 1 map 1001@1001+100");
}

}  // namespace
}  // namespace syngate::sim
