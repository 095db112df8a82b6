// ICMP errors (RFC 1191, 8201, 5927) and MTU black holes.

#include "sim/fixture.hpp"

namespace syngate::sim {
namespace {

class PathMtu : public Scripted {
 protected:
  /// Returns the first of two full segments in flight.
  Heard send_two(Peer& to, std::size_t mss) {
    to.open(join({option::mss(9000), option::sack()}));
    write(2 * mss);
    to.heard();
    return to.log.at(1);
  }
};

using Icmp = Scripted;

TEST_F(PathMtu, FragmentationNeededResendsAtOnceInSmallerSegments) {
  const Heard first = send_two(peer, 1460);
  EXPECT_EQ(first.fragment, 0x4000);
  EXPECT_TRUE(peer.send_icmp(3, 4, 1040, first).starts_with(". 1:1001 ack 1, . 1001:"));
  EXPECT_EQ(peer.last().line.data.end, 2921);
  EXPECT_EQ(subflow().mss, 1000);
  EXPECT_GE(subflow().congestion_window, 10'000U) << "it is no sign of congestion";
  EXPECT_EQ(count(Counter::path_mtu_lowered), 1U);
}

TEST_F(PathMtu, PacketTooBigResendsAtOnceInSmallerSegmentsOverIpv6) {
  Peer& over_ipv6 = add_peer("2001:db8::7");
  const Heard first = send_two(over_ipv6, 1440);
  EXPECT_TRUE(over_ipv6.send_icmp(2, 0, 1300, first).starts_with(". 1:1241 ack 1"));
}

TEST_F(PathMtu, TheMtuNeverFallsBelowTheFamilysFloor) {
  peer.send_icmp(3, 4, 68, send_two(peer, 1460));
  EXPECT_GE(subflow().mss, 512);
  streams.clear();
  Peer& over_ipv6 = add_peer("2001:db8::7");
  over_ipv6.send_icmp(2, 0, 600, send_two(over_ipv6, 1440));
  EXPECT_GE(subflow().mss, 1220);
}

TEST_F(PathMtu, AMessageNeverRaisesTheMtu) {
  const Heard first = send_two(peer, 1460);
  peer.send_icmp(3, 4, 1040, first);
  EXPECT_EQ(peer.send_icmp(3, 4, 1400, first), "");
  EXPECT_EQ(subflow().mss, 1000);
}

TEST_F(PathMtu, AMessageMustQuoteASequenceNumberInFlight) {
  Heard quoted = send_two(peer, 1460);
  peer.send(". 1 ack 1461");
  EXPECT_EQ(peer.send_icmp(3, 4, 1040, quoted), "");
  quoted.seq += 100'000;
  EXPECT_EQ(peer.send_icmp(3, 4, 1040, quoted), "");
  EXPECT_EQ(subflow().mss, 1460);
  EXPECT_EQ(count(Counter::icmp_ignored), 2U);
}

TEST_F(PathMtu, TheFullSizeIsTriedAgainAfterTenMinutes) {
  peer.send_icmp(3, 4, 1040, send_two(peer, 1460));
  peer.send(". 1 ack 2921");
  pass(11min);
  write(1460);
  EXPECT_EQ(peer.heard(), ". 2921:4381 ack 1");
}

TEST_F(PathMtu, RepeatedSilentLossOfFullSegmentsLowersTheirSize) {
  send_two(peer, 1460);
  EXPECT_EQ(peer.next(), ". 1461:2921 ack 1");
  EXPECT_EQ(peer.next(), ". 1:1461 ack 1");
  EXPECT_TRUE(peer.next().starts_with(". 1:1241 ack 1"));
  EXPECT_EQ(count(Counter::path_mtu_black_holes), 1U);
}

TEST_F(PathMtu, LossOfSmallSegmentsIsNoBlackHole) {
  send_two(peer, 50);
  pass(1min);
  EXPECT_EQ(subflow().mss, 1460);
}

TEST_F(Icmp, ErrorsDoNotEndAnEstablishedConnection) {
  peer.open();
  write(100);
  peer.heard();
  for (const std::uint8_t code : Buffer{0, 1, 2, 3, 13}) peer.send_icmp(3, code, 0, peer.log[1]);
  peer.send_icmp(4, 0, 0, peer.log[1]);
  EXPECT_EQ(stream().error(), StreamError::none);
  EXPECT_EQ(subflow().congestion_window, 10'000U);
}

TEST_F(Icmp, AnUnreachableServerEndsTheHandshakePromptly) {
  for (const auto& [address, type, code] :
       {std::tuple<const char*, std::uint8_t, std::uint8_t>{"198.51.100.8", 3, 3},
        {"198.51.100.9", 3, 1},
        {"2001:db8::8", 1, 4},
        {"2001:db8::9", 1, 0}}) {
    Peer& server = add_peer(address);
    ConnectOptions options;
    if (code >= 3) options.fail_on_soft_error = false;  // A hard error ends it even so.
    connect(server, options);
    for (int tries = 0; tries < 2 && !server.next(2s).empty(); ++tries) {
      server.send_icmp(type, code, 0, server.last());
    }
    EXPECT_EQ(stream().error(), StreamError::unreachable) << address;
  }
  EXPECT_EQ(count(Counter::closed_unreachable), 4U);
}

TEST_F(Icmp, AnErrorAboutAnotherSynIsIgnored) {
  connect(peer);
  peer.heard();
  Heard other = peer.last();
  other.seq += 5000;
  peer.send_icmp(3, 3, 0, other);
  EXPECT_EQ(stream().error(), StreamError::none);
}

}  // namespace
}  // namespace syngate::sim
