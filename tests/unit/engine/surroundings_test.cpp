// Frames, rings, other workers, and a host whose routes and addresses change.

#include "sim/fixture.hpp"

namespace syngate::sim {
namespace {

using engine::NextHop;
using Frames = Scripted;

class Workers : public Scripted {
 protected:
  Workers() : Scripted({.workers = 2}) {}
};

class Routes : public Scripted {
 protected:
  static constexpr wire::Mac router{2, 9, 9, 9, 9, 9};

  void set_next_hop(NextHop::State state, std::uint16_t mtu = 0xffff, std::uint16_t mss = 0xffff) {
    host.network.next_hops[peer.envelope.source.address] = {
        state, {router, peer.envelope.destination_mac}, mtu, mss};
    host.network.changed();
  }
};

TEST_F(Frames, EveryFlippedBitIsDroppedAndCounted) {
  for (Peer* client : {&peer, &add_peer("2001:db8::7")}) {
    client->open();
    const Frame sound = frames::build(client->segment(". 1:11 ack 1"));
    const bool v4 = client == &peer;
    const auto drops = [this] {
      return count(Counter::drop_checksum) + count(Counter::drop_malformed);
    };
    // No checksum covers the Ethernet header, or IPv6's class, flow label and hop limit.
    for (std::size_t bit = 8 * (v4 ? 14 : 22); bit < 8 * sound.size(); ++bit) {
      Frame damaged = sound;
      damaged[bit / 8] ^= static_cast<std::uint8_t>(1U << bit % 8);
      const std::uint64_t before = drops();
      host.engine().receive(damaged, now);
      ASSERT_EQ(drops(), before + 1) << bit;
    }
    EXPECT_EQ(client->wait(1s), "");
    EXPECT_EQ(stream().readable(), 0U);
  }
}

TEST_F(Frames, NoReplyGoesToAnEthernetGroup) {
  peer.open();
  peer.envelope.source_mac[0] |= 1;
  EXPECT_EQ(peer.send("F. 1 ack 1"), "");
  EXPECT_EQ(count(Counter::drop_malformed), 1U);
}

TEST_F(Frames, AFrameCutAnywhereIsDroppedAndCounted) {
  const Frame whole = admitted({.service = service_port, .kind = SG_ADMIT_SYN},
                               frames::build(peer.segment("S 0", plain_options())));
  for (std::size_t size = 0; size < whole.size(); ++size) {
    host.engine().receive(frames::slice(whole, 0, size), now);
  }
  EXPECT_EQ(count(Counter::drop_malformed), whole.size());
  EXPECT_EQ(peer.heard(), "");
}

TEST_F(Frames, VlanTagsAreKeptInEveryReply) {
  peer.envelope.tags = {{100, 0x88a8}, {200}};
  peer.open(option::mss(1460));
  write(1460);
  EXPECT_EQ(peer.heard(), ". 1:1461 ack 1");
  for (const Heard& one : peer.log) {
    EXPECT_EQ(one.tags, peer.envelope.tags);
    EXPECT_EQ(one.destination_mac, peer.envelope.source_mac);
    EXPECT_EQ(one.source_mac, peer.envelope.destination_mac);
  }
}

TEST_F(Frames, IpOptionsExtensionHeadersAndAClearDfBitChangeNothing) {
  peer.envelope.ip_options = option::nop(8);
  peer.envelope.fragment = 0;
  Peer& over_ipv6 = add_peer("2001:db8::7");
  over_ipv6.envelope.extensions = {{0}, {60, Buffer(14)}};
  for (Peer* client : {&peer, &over_ipv6}) {
    client->open();
    client->send(". 1:11 ack 1");
    EXPECT_EQ(read(), pattern(10));
  }
}

TEST_F(Frames, EthernetPaddingIsNoData) {
  peer.open();
  host.receive(join({frames::build(peer.segment(".  1:2 ack 1")), Buffer(5, 0xee)}), now);
  EXPECT_EQ(read(), pattern(1));
}

TEST_F(Frames, AFullSendRingDelaysSegmentsWithoutLosingAny) {
  peer.open();
  host.rings.send_capacity = 0;
  write(3000);
  stream().shutdown();
  EXPECT_EQ(peer.wait(50ms), "");
  host.rings.send_capacity = 2;
  EXPECT_EQ(peer.heard(), ". 1:1001 ack 1, . 1001:2001 ack 1");
  EXPECT_EQ(peer.heard(), "F. 2001:3001 ack 1");
  EXPECT_EQ(count(Counter::segments_retransmitted), 0U);
}

TEST_F(Frames, AFullSendRingDelaysTheResetOfAnAbort) {
  peer.open();
  host.rings.send_capacity = 0;
  streams.clear();
  pass(5ms);
  host.rings.send_capacity = unlimited;
  EXPECT_EQ(peer.heard(), "R. 1 ack 1");
}

TEST_F(Frames, AFullSendRingDelaysTheAckOfTheLastFin) {
  peer.open();
  stream().shutdown();
  peer.heard();
  host.rings.send_capacity = 0;
  peer.send("F. 1 ack 2");
  host.rings.send_capacity = unlimited;
  EXPECT_EQ(peer.heard(), ". 2 ack 2");
}

TEST_F(Workers, ASegmentOnAnotherQueueIsHandedToItsOwner) {
  peer.open();
  peer.queue = 1;
  peer.send(". 1:11 ack 1");
  EXPECT_EQ(read(), pattern(10));
  EXPECT_EQ(host.engine(1).counters()[Counter::handed_over], 1U);
  EXPECT_EQ(host.engine(1).usage().connections, 0U);
}

TEST_F(Workers, RepliesAndIcmpErrorsReachTheWorkerThatConnected) {
  connect(peer, {}, 1);
  peer.answer(option::mss(1460));
  EXPECT_TRUE(stream().connected());
  write(1460);
  peer.heard();
  EXPECT_TRUE(peer.send_icmp(3, 4, 1040, peer.last()).starts_with(". 1:1001 ack 1"));
}

TEST_F(Workers, CopiesOfASynOnTwoQueuesMakeOneConnection) {
  const auto syn = host.gate.judge(frames::build(peer.segment("S 0", plain_options())), now);
  host.engine(0).receive(syn.for_worker, now);
  host.engine(1).receive(syn.for_worker, now);
  settle();
  EXPECT_EQ(host.usage().half_open, 1U);
}

TEST_F(Workers, ASynOnAnotherQueueReusesTimeWaitAtItsOwner) {
  peer.open();
  stream().shutdown();
  peer.send("F. 1 ack 2");
  peer.queue = 1;
  peer.iss += 100'000;
  peer.open();
  pass(5min);
  peer.send(". 1:11 ack 1");
  EXPECT_EQ(read(), pattern(10));
}

TEST_F(Workers, AFullHandOverRingDropsAndCounts) {
  peer.open();
  host.rings.hand_over_capacity = 4;
  for (std::int64_t seq = 1; seq <= 40; ++seq) {
    host.receive_on(1, frames::build(peer.segment(data(seq, seq + 1))), now);
  }
  settle();
  EXPECT_EQ(count(Counter::drop_hand_over), 36U);
  EXPECT_EQ(read(), pattern(4));
}

TEST_F(Routes, TheSynWaitsForItsNeighbour) {
  set_next_hop(NextHop::State::resolving);
  connect(peer, {.ecn = false});
  EXPECT_EQ(peer.wait(30ms), "");
  EXPECT_GE(host.network.solicitations, 1U);
  set_next_hop(NextHop::State::ready);
  EXPECT_EQ(peer.heard(), "S 0");
  EXPECT_EQ(peer.last().destination_mac, router);
}

TEST_F(Routes, ANeighbourThatNeverAnswersIsUnreachable) {
  set_next_hop(NextHop::State::resolving);
  connect(peer);
  pass(3s);
  set_next_hop(NextHop::State::unreachable);
  settle();
  EXPECT_EQ(stream().error(), StreamError::unreachable);
}

TEST_F(Routes, WithoutARouteOrASourceConnectFailsAtOnce) {
  set_next_hop(NextHop::State::unreachable);
  connect(peer);
  settle();
  EXPECT_EQ(stream().error(), StreamError::unreachable);
  Peer& over_ipv6 = add_peer("2001:db8::7");
  EXPECT_EQ(connect(over_ipv6, {.source = frames::address("192.0.2.1")}).error(),
            StreamError::unreachable);
  host.network.addresses.pop_back();
  EXPECT_EQ(connect(over_ipv6).error(), StreamError::unreachable);
  EXPECT_EQ(count(Counter::closed_unreachable), 3U);
}

TEST_F(Routes, ConnectionsFollowANewNextHop) {
  peer.open();
  set_next_hop(NextHop::State::ready);
  write(10);
  peer.heard();
  peer.next();
  EXPECT_EQ(peer.last().destination_mac, router);
}

TEST_F(Routes, TheSynAckWaitsForItsNeighbourAndAnnouncesTheRoutesMss) {
  set_next_hop(NextHop::State::resolving);
  EXPECT_EQ(peer.send("S 0") + peer.wait(30ms), "");
  set_next_hop(NextHop::State::ready, 1500, 1300);
  EXPECT_EQ(peer.heard(), "S. 0 ack 1");
  EXPECT_EQ(peer.last().destination_mac, router);
  EXPECT_EQ(peer.last().option(2), frames::number(1300, 2));
}

TEST_F(Routes, APeerWithoutARouteIsAnsweredTheWayItCame) {
  set_next_hop(NextHop::State::unreachable);
  peer.open();
  host.network.changed();
  write(10);
  EXPECT_EQ(peer.heard(), ". 1:11 ack 1");
  EXPECT_EQ(peer.last().destination_mac, peer.envelope.source_mac);
}

TEST_F(Routes, ALowerMtuAppliesToDataInFlight) {
  peer.open(option::mss(1460));
  write(1460);
  peer.heard();
  host.network.link_mtu = 1040;
  host.network.changed();
  EXPECT_TRUE(peer.next().starts_with(". 1:1001 ack 1"));
}

TEST_F(Routes, ARoutesOwnMtuLimitsSegments) {
  set_next_hop(NextHop::State::ready, 1040);
  connect(peer);
  peer.answer(option::mss(1460));
  write(1460);
  EXPECT_EQ(peer.heard(), ". 1:1001 ack 1, . 1001:1461 ack 1");
}

TEST_F(Routes, AConnectionOutlivesAShortLossOfItsAddress) {
  peer.open();
  const auto addresses = std::exchange(host.network.addresses, {});
  host.network.changed();
  write(10);
  peer.wait(2s);
  host.network.addresses = addresses;
  host.network.changed();
  EXPECT_EQ(peer.next(), ". 1:11 ack 1");
}

TEST_F(Routes, AnAckThatCannotLeaveWaitsWithoutKeepingTheWorkerBusy) {
  peer.open();
  host.network.link_mtu = 68;
  host.network.changed();
  EXPECT_EQ(peer.send(". 1:11 ack 1") + peer.wait(1min), "");
  host.network.link_mtu = 1500;
  host.network.changed();
  EXPECT_EQ(peer.heard(), ". 1 ack 11");
}

TEST_F(Routes, AnAnnouncementThatCannotLeaveWaitsWithoutKeepingTheWorkerBusy) {
  listen({{.mptcp = {.enabled = true, .addresses = {{host.network.addresses.back()}}}}});
  peer.send("S 0", option::mp_capable());
  const auto key = frames::read<std::uint64_t>(find_mptcp(peer.last().options, 0).value(), 2);
  peer.send(". 1:11 ack 1", option::mp_keys(1, key, 10));
  write(10);
  peer.heard();
  const Buffer mapping = find_mptcp(peer.last().options, 2).value();
  const auto end = frames::read<std::uint64_t>(mapping, mapping.size() - 14) + 10;
  host.network.link_mtu = 68;
  host.network.changed();
  peer.send(". 11 ack 11", option::raw(30, join({{0x20, 0x03}, frames::number(end, 8)})));
  EXPECT_EQ(peer.wait(1min), "");
  host.network.link_mtu = 1500;
  host.network.changed();
  peer.heard();
  EXPECT_TRUE(find_mptcp(peer.last().options, 3)) << "ADD_ADDR";
}

}  // namespace
}  // namespace syngate::sim
