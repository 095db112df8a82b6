// The handshakes of RFC 9293 3.5.

#include "sim/fixture.hpp"

namespace syngate::sim {
namespace {

using PassiveOpen = Scripted;
using ActiveOpen = Scripted;

Buffer sorted_kinds(const Heard& segment) {
  Buffer kinds = option::kinds(segment.options);
  std::ranges::sort(kinds);
  return kinds;
}

TEST_F(PassiveOpen, TheStreamIsAcceptedWithTheThirdAck) {
  EXPECT_EQ(peer.send("S 0", plain_options()), "S. 0 ack 1");
  EXPECT_TRUE(streams.empty());
  EXPECT_EQ(host.tables.half_open.at({service_port, 0}), 1U);
  EXPECT_EQ(peer.send(". 1 ack 1"), "");
  EXPECT_TRUE(stream().connected());
  EXPECT_EQ(stream().facts().flow, (Flow{peer.envelope.destination, peer.envelope.source}));
  EXPECT_FALSE(stream().facts().stateless);
  EXPECT_EQ(subflow().state, "ESTABLISHED");
  EXPECT_TRUE(host.tables.half_open.empty());
  EXPECT_EQ(count(Counter::opened_stateful), 1U);
}

TEST_F(PassiveOpen, TheSynAckHasOnlyTheOptionsThatWereOffered) {
  const std::pair<Buffer, Buffer> cases[] = {
      {option::linux_syn(), {2, 3, 4, 8}},
      {option::windows_syn(), {2, 3, 4}},
      {option::macos_syn(), {2, 3, 4, 8}},
      {option::freebsd_syn(), {2, 3, 4, 8}},
      {join({option::mss(1460), option::sack(), option::nop(10), option::scale(7)}), {2, 3, 4}},
      {join({option::raw(99, {1, 2, 3}), option::sack(), option::mp_capable()}), {2, 4}},
      {{}, {2}},
  };
  std::uint16_t port = 1000;
  for (const auto& [offered, expected] : cases) {
    Peer& client = add_peer("198.51.100.7", ++port);
    ASSERT_EQ(client.send("S 0", offered), "S. 0 ack 1");
    EXPECT_EQ(sorted_kinds(client.last()), expected) << port;
    EXPECT_EQ(client.last().window, SG_SYNACK_WINDOW);
  }
}

TEST_F(PassiveOpen, TheAdvertisedMssFollowsTheMtuAndTheFamily) {
  peer.send("S 0", plain_options());
  EXPECT_EQ(peer.last().option(option::kind_mss), frames::number(1460, 2));
  Peer& over_ipv6 = add_peer("2001:db8::7");
  over_ipv6.send("S 0", plain_options());
  EXPECT_EQ(over_ipv6.last().option(option::kind_mss), frames::number(1440, 2));
}

TEST_F(PassiveOpen, WithoutAnMssOptionTheDefaultsApply) {
  peer.open({});
  write(600);
  EXPECT_EQ(peer.heard(), ". 1:537 ack 1, . 537:601 ack 1");
  Peer& over_ipv6 = add_peer("2001:db8::7");
  over_ipv6.open({});
  write(1300);
  EXPECT_EQ(over_ipv6.heard(), ". 1:1221 ack 1, . 1221:1301 ack 1");
}

TEST_F(PassiveOpen, ATinyMssIsRefusedRatherThanExceeded) {
  EXPECT_EQ(peer.send("S 0", option::mss(87)), "R. 0 ack 1");
  Peer& server = add_peer("198.51.100.9");
  connect(server);
  server.heard();
  EXPECT_EQ(server.send("S. 0 ack 1", option::mss(87)), "R 1");
  EXPECT_EQ(stream().error(), StreamError::protocol);
  EXPECT_EQ(count(Counter::refused_tiny_mss), 2U);
}

TEST_F(PassiveOpen, TheLeastMssCarriesDataAndZeroStandsForNone) {
  for (const auto& [mss, carried] : {std::pair<std::uint16_t, unsigned>{88, 76}, {0, 524}}) {
    Peer& client = add_peer("198.51.100.7", 1000 + mss);
    client.open(join({option::mss(mss), option::timestamps(1000)}));
    write(600);
    client.heard();
    EXPECT_EQ(client.log.at(1).payload.size(), carried);
  }
}

TEST_F(PassiveOpen, TheSynAckIsRepeatedForThreeMinutesUnlessTheListenerSaysOtherwise) {
  ListenOptions impatient;
  impatient.handshake_timeout = 5s;
  for (const auto& [options, limit] : {std::pair{ListenOptions{}, 180s}, {impatient, 5s}}) {
    listen(options);
    peer.send("S 0", plain_options());
    pass(limit - 1s);
    EXPECT_EQ(host.usage().half_open, 1U);
    pass(2s);
    EXPECT_EQ(host.usage().half_open, 0U);
  }
}

TEST_F(PassiveOpen, TheSynAckIsRepeatedWithBackOffAndThenGivenUp) {
  peer.send("S 0", plain_options());
  for (const Duration interval : {1s, 2s, 4s}) {
    EXPECT_EQ(peer.next(), "S. 0 ack 1");
    EXPECT_TRUE(is_about(peer.waited(), interval));
  }
  pass(5min);
  EXPECT_EQ(host.leftovers(), "");
}

TEST_F(PassiveOpen, ARepeatedSynGetsTheSameSynAck) {
  peer.send("S 0", plain_options());
  const std::uint32_t first = peer.host_iss;
  pass(700ms);
  EXPECT_EQ(peer.send("S 0", plain_options()), "S. 0 ack 1");
  EXPECT_EQ(peer.host_iss, first);
  EXPECT_EQ(host.usage().half_open, 1U);
}

TEST_F(PassiveOpen, DataInAnOrdinarySynIsNotAcknowledged) {
  EXPECT_EQ(peer.send("S 0:100", plain_options()), "S. 0 ack 1");
  peer.send(". 1 ack 1");
  EXPECT_EQ(stream().readable(), 0U);
  peer.send(". 1:101 ack 1");
  EXPECT_EQ(read(), pattern(100));
}

TEST_F(PassiveOpen, DataAndFinMayTakeThePlaceOfTheThirdAck) {
  peer.send("S 0", plain_options());
  EXPECT_EQ(peer.send("F. 1:51 ack 1") + peer.wait(100ms), ". 1 ack 52");
  EXPECT_EQ(read(), pattern(50));
  EXPECT_TRUE(stream().at_end());
}

TEST_F(PassiveOpen, AWrongAckGetsAResetAndTheHandshakeGoesOn) {
  peer.send("S 0", plain_options());
  EXPECT_EQ(peer.send(". 1 ack 2"), "R 2");
  EXPECT_EQ(peer.send(". 1 ack 0"), "R 0");
  EXPECT_TRUE(streams.empty());
  peer.send(". 1 ack 1");
  EXPECT_TRUE(stream().connected());
}

TEST_F(PassiveOpen, AResetEndsTheHandshakeUnseenByTheApplication) {
  peer.send("S 0", plain_options());
  EXPECT_EQ(peer.send("R 1"), "");
  EXPECT_TRUE(streams.empty());
  EXPECT_EQ(host.usage().half_open, 0U);
  EXPECT_EQ(peer.wait(1min), "");
}

TEST_F(PassiveOpen, ASegmentWithoutAckDoesNotEndTheHandshake) {
  peer.send("S 0", plain_options());
  peer.send("- 1:11");
  peer.send("F 1");
  EXPECT_TRUE(streams.empty());
}

TEST_F(ActiveOpen, TheSynOffersScalingSackAndTimestamps) {
  connect(peer, {.ecn = false});
  EXPECT_EQ(peer.heard(), "S 0");
  EXPECT_EQ(sorted_kinds(peer.last()), (Buffer{2, 3, 4, 8}));
  EXPECT_EQ(peer.last().echo(), 0U);
  EXPECT_EQ(subflow().state, "SYN-SENT");
  EXPECT_TRUE(host.network.leased.contains(peer.last().source));
  EXPECT_FALSE(stream().connected());
  EXPECT_EQ(peer.send("S. 0 ack 1", plain_options()), ". 1 ack 1");
  EXPECT_TRUE(stream().connected());
  EXPECT_EQ(count(Counter::opened_outgoing), 1U);
}

TEST_F(ActiveOpen, AFinOnTheSynAckEndsTheStreamBehindItsData) {
  connect(peer, {.ecn = false});
  peer.heard();
  EXPECT_EQ(peer.send("SF. 0:5 ack 1", plain_options()), ". 1 ack 7");
  EXPECT_EQ(read(), pattern(5));
  EXPECT_TRUE(stream().at_end());
  EXPECT_EQ(subflow().state, "CLOSE-WAIT");
}

TEST_F(ActiveOpen, AFinOnASynAckWithoutDataEndsTheStream) {
  connect(peer, {.ecn = false});
  peer.heard();
  EXPECT_EQ(peer.send("SF. 0 ack 1", plain_options()), ". 1 ack 2");
  EXPECT_TRUE(stream().at_end());
  write(10);
  EXPECT_EQ(peer.heard(), ". 1:11 ack 2");
}

TEST_F(ActiveOpen, AnUrgentPointerOnTheSynAckCountsFromTheSyn) {
  connect(peer, {.ecn = false});
  peer.heard();
  frames::Segment syn_ack = peer.segment("S. 0:5 ack 1", plain_options());
  syn_ack.flags |= frames::urg;
  syn_ack.urgent = 4;
  peer.send(syn_ack);
  EXPECT_EQ(stream().facts().urgent, 3U);
}

TEST_F(ActiveOpen, BytesWrittenEarlyFollowTheHandshake) {
  connect(peer, {.ecn = false});
  write(100);
  stream().shutdown();
  EXPECT_EQ(peer.heard(), "S 0");
  EXPECT_EQ(peer.send("S. 0 ack 1", plain_options()), ". 1 ack 1, F. 1:101 ack 1");
}

TEST_F(ActiveOpen, NothingFollowsAFirstSegmentOfUpToThreeBytesBeforeItIsAcknowledged) {
  connect(peer, {.ecn = false});
  write(3);
  peer.heard();
  EXPECT_EQ(peer.send("S. 0 ack 1", plain_options()), ". 1 ack 1, . 1:4 ack 1");
  write(100);
  EXPECT_EQ(peer.send("S. 0 ack 1", plain_options()), ". 1 ack 1");
  EXPECT_EQ(peer.next(), ". 1:4 ack 1");
  EXPECT_EQ(peer.send(". 1 ack 4"), ". 4:104 ack 1");
}

TEST_F(ActiveOpen, InitialSequenceNumbersOfNeighbouringFlowsAreUnrelated) {
  std::set<std::uint32_t> steps;
  std::uint32_t previous = 0;
  for (int i = 0; i < 8; ++i) {
    Peer& server = add_peer();
    connect(server);
    server.heard();
    steps.insert((server.host_iss - std::exchange(previous, server.host_iss)) >> 16);
  }
  EXPECT_GE(steps.size(), 7U);
}

TEST_F(ActiveOpen, TheSynIsRepeatedWithBackOffForThreeMinutes) {
  connect(peer, {.ecn = false});
  peer.heard();
  for (const Duration interval : {1s, 2s, 4s, 8s}) {
    EXPECT_EQ(peer.next(), "S 0");
    EXPECT_TRUE(is_about(peer.waited(), interval));
  }
  pass(164s);
  EXPECT_EQ(stream().error(), StreamError::none);
  pass(2s);
  EXPECT_EQ(stream().error(), StreamError::timed_out);
  EXPECT_EQ(count(Counter::closed_timed_out), 1U);
}

TEST_F(ActiveOpen, OnlyAResetThatAcknowledgesTheSynRefuses) {
  connect(peer);
  peer.heard();
  EXPECT_EQ(peer.send("R 0"), "");
  EXPECT_EQ(peer.send("R. 0 ack 0"), "");
  EXPECT_EQ(peer.send("R. 0 ack 2"), "");
  EXPECT_EQ(stream().error(), StreamError::none);
  EXPECT_EQ(peer.send("R. 0 ack 1"), "");
  EXPECT_EQ(stream().error(), StreamError::refused);
  EXPECT_EQ(count(Counter::closed_refused), 1U);
}

TEST_F(ActiveOpen, AnOldConnectionsAckGetsAResetAndTheHandshakeGoesOn) {
  connect(peer);
  peer.heard();
  EXPECT_EQ(peer.send(". 300 ack 100"), "R 100");
  EXPECT_EQ(peer.send("S. 0 ack 5"), "R 5");
  EXPECT_EQ(peer.send(". 1 ack 1"), "");
  EXPECT_EQ(peer.send("S. 0 ack 1"), ". 1 ack 1");
}

TEST_F(ActiveOpen, ARepeatedSynAckIsAcknowledgedAgain) {
  connect(peer);
  peer.answer();
  pass(1s);
  EXPECT_EQ(peer.send("S. 0 ack 1", plain_options()), ". 1 ack 1");
}

TEST_F(ActiveOpen, TwoSynsThatCrossMakeOneConnection) {
  connect(peer, {.ecn = false});
  EXPECT_EQ(peer.heard(), "S 0");
  EXPECT_EQ(peer.send("S 0", plain_options()), "S. 0 ack 1");
  EXPECT_EQ(subflow().state, "SYN-RECEIVED");
  peer.send("S. 0 ack 1", plain_options());
  EXPECT_TRUE(stream().connected());
  peer.send(". 1:11 ack 1");
  EXPECT_EQ(read(), pattern(10));
}

TEST_F(ActiveOpen, AResetAfterCrossedSynsRefuses) {
  connect(peer);
  peer.heard();
  peer.send("S 0", plain_options());
  peer.send("R 1");
  EXPECT_EQ(stream().error(), StreamError::refused);
}

TEST_F(ActiveOpen, GivingUpBeforeTheSynAckSendsNothing) {
  connect(peer);
  peer.heard();
  streams.clear();
  EXPECT_EQ(peer.wait(1min), "");
  EXPECT_EQ(host.leftovers(), "");
}

}  // namespace
}  // namespace syngate::sim
