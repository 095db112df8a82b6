// The Fast Open client (RFC 7413 4.1.3 and 4.2).

#include "sim/fixture.hpp"

namespace syngate::sim {
namespace {

using engine::CachedCookie;
using Failure = engine::FastOpenFailure;
using Failures = std::vector<Failure>;

class FastOpenClient : public Scripted {
 protected:
  static Buffer cookie(std::size_t length = 8) { return Buffer(length, 0xc0); }
  static std::pair<Address, Address> path_to(const Peer& server) {
    return {server.envelope.destination.address, server.envelope.source.address};
  }

  CachedCookie& cached() { return host.cookies.entries[path_to(peer)]; }
  CachedCookie& remember(const Peer& server, std::uint16_t mss = 1000) {
    CachedCookie& entry = host.cookies.entries[path_to(server)] = {{}, 8, false, mss};
    entry.cookie.fill(0xc0);
    return entry;
  }
  /// Connects, writes, and returns the SYN.
  std::string open(Peer& server, std::size_t bytes, StreamOptions options = {}) {
    options.fastopen = true;
    connect(server, {options, {}, 10ms, 3min, false});
    write(bytes);
    return server.next();
  }
  static std::size_t syn_size(const Peer& server) {
    return server.last().payload.size() + server.last().options.size();
  }
  bool offered() {
    return peer.last().option(option::kind_fastopen) || peer.last().option(option::kind_experiment);
  }
};

TEST_F(FastOpenClient, InASimultaneousOpenThePeerMayAcknowledgeTheData) {
  remember(peer);
  EXPECT_EQ(open(peer, 100), "S 0:100");
  EXPECT_EQ(peer.send("S 0", plain_options()), "S. 0 ack 1");
  peer.send("S. 0 ack 101", plain_options());
  EXPECT_TRUE(stream().connected());
  write(10);
  EXPECT_EQ(peer.heard(), ". 101:111 ack 1");
}

TEST_F(FastOpenClient, ItIsOffByDefault) {
  remember(peer);
  connect(peer, {.ecn = false});
  write(100);
  EXPECT_EQ(peer.heard(), "S 0");
  EXPECT_FALSE(offered());
}

TEST_F(FastOpenClient, WithoutACookieItAsksAndCachesTheAnswer) {
  EXPECT_EQ(open(peer, 100), "S 0");
  EXPECT_EQ(peer.waited(), 0ms);
  EXPECT_EQ(peer.last().option(option::kind_fastopen), Buffer{});
  pass(80ms);
  EXPECT_EQ(peer.send("S. 0 ack 1", join({plain_options(), option::fastopen(cookie(6))})),
            ". 1 ack 1, . 1:101 ack 1");
  EXPECT_EQ(frames::slice(cached().cookie, 0, cached().length), cookie(6));
  EXPECT_EQ(cached().mss, 1000);
  EXPECT_EQ(cached().rtt, 80ms);
  EXPECT_FALSE(stream().facts().fastopen);
}

TEST_F(FastOpenClient, WithACookieTheDataTravelsInTheSyn) {
  remember(peer);
  EXPECT_EQ(open(peer, 100), "S 0:100");
  EXPECT_EQ(peer.last().option(option::kind_fastopen), cookie());
  EXPECT_EQ(peer.send("S. 0 ack 101", plain_options()), ". 101 ack 1");
  EXPECT_TRUE(stream().facts().fastopen);
  EXPECT_EQ(stream().unacknowledged(), 0U);
  EXPECT_EQ(cached().length, 8);
  EXPECT_EQ(host.cookies.successes, 1U);
  EXPECT_EQ(host.cookies.failures, Failures{});
}

TEST_F(FastOpenClient, TheSynWaitsBrieflyForFirstBytes) {
  remember(peer);
  EXPECT_EQ(open(peer, 0), "S 0");
  EXPECT_TRUE(is_about(peer.waited(), 10ms));
  Peer& second = add_peer();
  connect(second, {{.fastopen = true}});
  pass(4ms);
  write(100);
  EXPECT_EQ(second.heard(), "SEW 0:100");
}

TEST_F(FastOpenClient, SynDataIsLimitedByTheCachedMssOrItsDefaultAndCap) {
  host.network.link_mtu = 9000;
  host.network.changed();
  for (const auto& [address, mss, limit] :
       {std::tuple<const char*, std::uint16_t, std::size_t>{"198.51.100.8", 1000, 1000},
        {"198.51.100.9", 0, 536},
        {"198.51.100.10", 8960, 1460},
        {"2001:db8::8", 0, 1220},
        {"2001:db8::9", 8940, 1440}}) {
    Peer& server = add_peer(address);
    remember(server, mss);
    open(server, 5000);
    EXPECT_EQ(syn_size(server), limit) << address;
  }
}

TEST_F(FastOpenClient, PathMtuDiscoveryLowersTheCachedMss) {
  remember(peer, 1460);
  open(peer, 5000);
  peer.send("S. 0 ack " + std::to_string(peer.last().line.data.end + 1), option::mss(1460));
  peer.send_icmp(3, 4, 1300, peer.last());
  streams.clear();
  settle();
  EXPECT_EQ(cached().mss, 1260);
}

TEST_F(FastOpenClient, ASynThatIsTooBigForThePathIsRepeatedAtOnceAndTheMssLowered) {
  remember(peer, 1460);
  open(peer, 5000);
  EXPECT_TRUE(peer.send_icmp(3, 4, 1300, peer.last()).starts_with("S 0"));
  peer.send("S. 0 ack 1", option::mss(1460));
  EXPECT_EQ(cached().mss, 1260);
}

TEST_F(FastOpenClient, TheSynTimerStartsFromTheCachedRoundTrip) {
  remember(peer).rtt = 100ms;
  open(peer, 100);
  peer.next();
  EXPECT_GE(peer.waited(), 200ms);
  EXPECT_LT(peer.waited(), 1s);
}

TEST_F(FastOpenClient, ARetransmittedSynHasNeitherDataNorOption) {
  remember(peer);
  open(peer, 100);
  EXPECT_EQ(peer.next(), "S 0");
  EXPECT_FALSE(offered());
  EXPECT_EQ(peer.send("S. 0 ack 1", plain_options()), ". 1:101 ack 1");
  EXPECT_EQ(host.cookies.failures, Failures{Failure::silence});
  EXPECT_EQ(cached().length, 8);
}

TEST_F(FastOpenClient, ARetransmittedRequestHasNoOptionAndTheSilenceIsCached) {
  open(peer, 0);
  EXPECT_EQ(peer.next(), "S 0");
  EXPECT_FALSE(offered());
  peer.send("S. 0 ack 1", plain_options());
  EXPECT_EQ(host.cookies.failures, Failures{Failure::silence});
}

TEST_F(FastOpenClient, ALateAnswerToTheFirstSynStillCounts) {
  remember(peer);
  open(peer, 100);
  peer.next();
  EXPECT_EQ(peer.send("S. 0 ack 101", plain_options()), ". 101 ack 1");
  EXPECT_TRUE(stream().facts().fastopen);
  EXPECT_TRUE(host.cookies.blocks.empty());
}

TEST_F(FastOpenClient, AConnectionThatNeverGetsAnAnswerIsCachedAsSilence) {
  remember(peer);
  open(peer, 100);
  pass(4min);
  EXPECT_EQ(host.cookies.failures, Failures{Failure::silence});
}

TEST_F(FastOpenClient, DataThatWasNotAcknowledgedIsResentAtOnceAndTheRefusalCached) {
  remember(peer);
  open(peer, 100);
  EXPECT_EQ(peer.send("S. 0 ack 1", plain_options()), ". 1:101 ack 1");
  EXPECT_FALSE(stream().facts().fastopen);
  EXPECT_EQ(host.cookies.failures, Failures{Failure::data_not_acknowledged});
}

TEST_F(FastOpenClient, AfterARefusalWithoutACookieOnlyOneSegmentLeavesUntilTheServerAnswers) {
  remember(peer);
  open(peer, 100);
  EXPECT_EQ(peer.send("S. 0 ack 1", plain_options()), ". 1:101 ack 1");
  write(100);
  EXPECT_EQ(peer.heard(), "");
  EXPECT_EQ(peer.send(". 1 ack 101"), ". 101:201 ack 1");
}

TEST_F(FastOpenClient, TheRestOfPartlyAcknowledgedDataIsResentAtOnce) {
  remember(peer);
  open(peer, 100);
  EXPECT_EQ(peer.send("S. 0 ack 41", plain_options()), ". 41:101 ack 1");
}

TEST_F(FastOpenClient, AnExpiredCookieIsReplacedWithoutBlockingThePath) {
  remember(peer);
  open(peer, 100);
  peer.send("S. 0 ack 1", join({option::mss(1200), option::fastopen(Buffer(16, 7))}));
  EXPECT_EQ(frames::slice(cached().cookie, 0, cached().length), Buffer(16, 7));
  EXPECT_EQ(cached().mss, 1200);
  EXPECT_TRUE(host.cookies.blocks.empty());
}

TEST_F(FastOpenClient, AnIcmpErrorIsCachedAsAFailure) {
  remember(peer);
  open(peer, 100);
  EXPECT_EQ(peer.send_icmp(3, 13, 0, peer.last()), "S 0");
  peer.send("S. 0 ack 1");
  EXPECT_EQ(host.cookies.failures, Failures{Failure::icmp});
}

TEST_F(FastOpenClient, ABlockedPathGetsAPlainSynAndOtherPortsDoNot) {
  remember(peer);
  host.cookies.blocks.emplace(path_to(peer).first, peer.envelope.source);
  EXPECT_EQ(open(peer, 100), "S 0");
  EXPECT_FALSE(offered());
  EXPECT_EQ(count(Counter::fastopen_blocked), 1U);
  EXPECT_EQ(open(add_peer("198.51.100.7", 443), 100), "S 0:100");
}

TEST_F(FastOpenClient, DataInTheSynAckIsDelivered) {
  remember(peer);
  open(peer, 100);
  EXPECT_EQ(peer.send("S. 0:50 ack 101", plain_options()), ". 101 ack 51");
  EXPECT_EQ(read(), pattern(50));
}

TEST_F(FastOpenClient, OnlyEvenCookiesOfFourToSixteenBytesAreCached) {
  for (std::size_t length = 1; length <= 18; ++length) {
    host.cookies = {};
    Peer& server = add_peer();
    open(server, 0);
    server.send("S. 0 ack 1", option::fastopen(cookie(length)));
    const bool valid = length % 2 == 0 && length >= 4 && length <= 16;
    EXPECT_EQ(cached().length, valid ? length : 0) << length;
    EXPECT_TRUE(stream().connected());
  }
}

TEST_F(FastOpenClient, ACookieThatWasNotAskedForOrComesOutsideASynIsIgnored) {
  connect(peer);
  peer.answer(option::fastopen(cookie()));
  EXPECT_EQ(cached().length, 0);
  Peer& second = add_peer();
  open(second, 0);
  second.send("S. 0 ack 1");
  second.send(". 1 ack 1", option::fastopen(cookie()));
  EXPECT_EQ(cached().length, 0);
}

TEST_F(FastOpenClient, AServerThatKnowsOnlyTheExperimentalKindIsServedInIt) {
  open(peer, 0);
  peer.send("S. 0 ack 1", plain_options());
  Peer& second = add_peer();
  open(second, 0);
  EXPECT_EQ(second.last().option(option::kind_experiment), (Buffer{0xf9, 0x89}));
  second.send("S. 0 ack 1", option::experimental_fastopen(cookie()));
  Peer& third = add_peer();
  EXPECT_EQ(open(third, 100), "S 0:100");
  EXPECT_EQ(third.last().option(option::kind_experiment), join({{0xf9, 0x89}, cookie()}));
}

TEST_F(FastOpenClient, AServerThatIgnoresBothKindsIsLeftAloneForAWhile) {
  for (int tries = 0; tries < 2; ++tries) {
    Peer& server = add_peer();
    open(server, 0);
    server.send("S. 0 ack 1", plain_options());
  }
  EXPECT_EQ(host.cookies.failures, Failures{Failure::no_cookie});
  EXPECT_FALSE(cached().experimental) << "the next request starts with kind 34 again";
}

TEST_F(FastOpenClient, TheLongestCookieFitsBesideMptcpAndUtoOnceTimestampsGiveWay) {
  CachedCookie& entry = remember(peer);
  entry.length = 16;
  entry.experimental = true;
  EXPECT_EQ(open(peer, 100, {.mptcp = {.enabled = true}, .uto = UtoPolicy{}}), "S 0:100");
  Buffer kinds = option::kinds(peer.last().options);
  std::ranges::sort(kinds);
  EXPECT_EQ(kinds, (Buffer{2, 3, 4, 28, 30, 254}));
}

TEST_F(FastOpenClient, ATinyCachedMssLeavesTheDataForAfterTheHandshake) {
  remember(peer, 8);
  open(peer, 5000);
  EXPECT_EQ(peer.last().flags & frames::syn, frames::syn);
  EXPECT_TRUE(peer.last().payload.empty());
  EXPECT_LE(syn_size(peer), 536U);
}

}  // namespace
}  // namespace syngate::sim
