// The engine's half of a Fast Open server (RFC 7413 4.2.2). The gate checks the cookies.

#include "sim/fixture.hpp"

namespace syngate::sim {
namespace {

class FastOpenServer : public Scripted {
 protected:
  FastOpenServer() { listen({{.fastopen = true}}); }

  Buffer cookie() {
    return host.gate.fastopen_cookie(peer.envelope.source.address,
                                     peer.envelope.destination.address);
  }
  Buffer with_cookie() { return join({plain_options(), option::fastopen(cookie())}); }
  std::size_t bytes_sent() {
    peer.heard();
    return static_cast<std::size_t>(std::max<std::int64_t>(peer.last().line.data.end - 1, 0));
  }
};

TEST_F(FastOpenServer, ItIsOffByDefault) {
  listen();
  EXPECT_EQ(peer.send("S 0:100", with_cookie()), "S. 0 ack 1");
  EXPECT_FALSE(peer.last().option(option::kind_fastopen));
  EXPECT_TRUE(streams.empty());
}

TEST_F(FastOpenServer, ACookieRequestIsAnsweredInItsOwnKind) {
  peer.send("S 0", join({plain_options(), option::fastopen()}));
  EXPECT_EQ(peer.last().option(option::kind_fastopen), cookie());
  Peer& old = add_peer("198.51.100.7", 1000);
  old.send("S 0", join({plain_options(), option::experimental_fastopen()}));
  EXPECT_EQ(old.last().option(option::kind_experiment), join({{0xf9, 0x89}, cookie()}));
  EXPECT_FALSE(old.last().option(option::kind_fastopen));
}

TEST_F(FastOpenServer, DataWithAValidCookieReachesTheApplicationAtOnce) {
  EXPECT_EQ(peer.send("S 0:100", with_cookie()), "S. 0 ack 101");
  EXPECT_EQ(read(), pattern(100));
  EXPECT_TRUE(stream().facts().fastopen);
  EXPECT_FALSE(stream().connected());
  EXPECT_TRUE(host.tables.half_open.empty());
  peer.send(". 101 ack 1");
  EXPECT_TRUE(stream().connected());
  EXPECT_EQ(count(Counter::opened_fastopen), 1U);
}

TEST_F(FastOpenServer, AWrongCookieLosesItsDataAndGetsANewOne) {
  EXPECT_EQ(peer.send("S 0:100", join({plain_options(), option::fastopen(Buffer(8, 1))})),
            "S. 0 ack 1");
  EXPECT_EQ(peer.last().option(option::kind_fastopen), cookie());
  peer.send(". 1:101 ack 1");
  EXPECT_EQ(read(), pattern(100));
  EXPECT_FALSE(stream().facts().fastopen);
}

TEST_F(FastOpenServer, OverThePendingLimitOnlyTheSynIsAcknowledged) {
  host.gate.over_pending_limit = true;
  EXPECT_EQ(peer.send("S 0:100", with_cookie()), "S. 0 ack 1");
  EXPECT_TRUE(streams.empty());
}

TEST_F(FastOpenServer, AnEarlyReplyStaysWithinTheWindowOfRfc3390) {
  peer.send("S 0:100", with_cookie());
  write(20'000);
  EXPECT_EQ(bytes_sent(), 4000U);
  pass(100ms);
  peer.send(". 101 ack 1");
  EXPECT_GT(bytes_sent(), 4000U);
}

TEST_F(FastOpenServer, AfterALostSynAckTheEarlyReplyIsOneSegment) {
  peer.send("S 0:100", with_cookie());
  EXPECT_EQ(peer.next(), "S. 0 ack 101");
  write(20'000);
  EXPECT_EQ(peer.heard(), ". 1:1001 ack 101");
}

TEST_F(FastOpenServer, AnUnansweredEarlyReplyIsNeverRepeated) {
  peer.send("S 0:100", join({option::linux_syn(), option::fastopen(cookie())}));
  write(20'000);
  for (int copies = 0; copies < 5; ++copies) {
    peer.send("S 0:100", join({option::linux_syn(), option::fastopen(cookie())}));
    pass(1s);
  }
  pass(1min);
  std::size_t total = 0;
  for (const Heard& one : peer.log) total += one.payload.size();
  EXPECT_GT(total, 2000U);
  EXPECT_LE(total, 4380U);
}

TEST_F(FastOpenServer, WithoutEarlyReplyDataWaitsForTheHandshake) {
  listen({{.fastopen = true}, true, false});
  peer.send("S 0:100", with_cookie());
  write(100);
  EXPECT_EQ(peer.heard(), "");
  EXPECT_EQ(peer.send(". 101 ack 1"), ". 1:101 ack 101");
}

TEST_F(FastOpenServer, CookielessModeTakesDataButSendsNoneEarly) {
  listen({{.fastopen = true}, false});
  EXPECT_EQ(peer.send("S 0:100", plain_options()), "S. 0 ack 101");
  EXPECT_EQ(read(), pattern(100));
  write(100);
  EXPECT_EQ(peer.heard(), "");
  EXPECT_EQ(peer.send(". 101 ack 1"), ". 1:101 ack 101");
}

TEST_F(FastOpenServer, ARetransmittedSynAckHasNeitherDataNorOption) {
  peer.send("S 0:100", with_cookie());
  write(100);
  peer.heard();
  EXPECT_EQ(peer.next(), "S. 0 ack 101");
  Peer& asking = add_peer("198.51.100.8");
  asking.send("S 0", join({plain_options(), option::fastopen()}));
  EXPECT_EQ(asking.next(), "S. 0 ack 1");
  EXPECT_FALSE(asking.last().option(option::kind_fastopen));
}

TEST_F(FastOpenServer, ADuplicateSynIsDeliveredOnce) {
  peer.send("S 0:100", with_cookie());
  pass(600ms);
  EXPECT_EQ(peer.send("S 0:100", with_cookie()), "S. 0 ack 101");
  EXPECT_EQ(streams.size(), 1U);
  EXPECT_EQ(read(), pattern(100));
}

TEST_F(FastOpenServer, AClientThatMissedTheSynAckAndStartsOverDeliversItsDataOnce) {
  peer.send("S 0:100", with_cookie());
  pass(600ms);
  EXPECT_EQ(peer.send("S 0", plain_options()), "S. 0 ack 101");
  peer.send(". 1:151 ack 1");
  EXPECT_EQ(read(), pattern(150));
  EXPECT_TRUE(stream().connected());
}

TEST_F(FastOpenServer, ASynWithDataThatArrivesAfterThePlainOneAddsNothing) {
  peer.send("S 0", plain_options());
  peer.send("S 0:100", with_cookie());
  peer.send(". 1:101 ack 1");
  EXPECT_EQ(streams.size(), 1U);
  EXPECT_EQ(read(), pattern(100));
}

TEST_F(FastOpenServer, ALostEarlyReplyIsRepairedAfterTheHandshake) {
  peer.send("S 0:100", with_cookie());
  write(100);
  stream().shutdown();
  EXPECT_EQ(peer.wait(100ms), "F. 1:101 ack 101");
  peer.send(". 101 ack 1");
  EXPECT_EQ(peer.next(2s), "F. 1:101 ack 101");
  EXPECT_EQ(peer.send("F. 101 ack 102"), ". 102 ack 102");
  EXPECT_TRUE(stream().delivered());
}

TEST_F(FastOpenServer, TheAckOfTheReplyAlsoEndsTheHandshake) {
  peer.send("S 0:100", with_cookie());
  write(100);
  peer.send(". 101 ack 101");
  EXPECT_TRUE(stream().connected());
  EXPECT_EQ(stream().unacknowledged(), 0U);
}

TEST_F(FastOpenServer, ARequestEndsWithItsSlotsTimeout) {
  peer.send("S 0:100", with_cookie());
  pass(14'900ms);
  EXPECT_EQ(stream().error(), StreamError::none);
  pass(200ms);
  EXPECT_EQ(stream().error(), StreamError::timed_out);
}

TEST_F(FastOpenServer, AResetOfAPendingRequestReachesTheApplication) {
  peer.send("S 0:100", with_cookie());
  peer.send("R 101");
  EXPECT_EQ(stream().error(), StreamError::reset);
}

TEST_F(FastOpenServer, AResetFromAHostThatNeverSentTheSynEndsTheRequest) {
  peer.send("S 0:100", with_cookie());
  peer.send("R " + std::to_string(peer.last().line.ack));
  EXPECT_EQ(peer.wait(1min), "");
}

TEST_F(FastOpenServer, TimestampsGiveWayToANewCookieBesideMptcp) {
  listen({{.fastopen = true, .mptcp = {.enabled = true}, .uto = UtoPolicy{}}});
  peer.send("S 0", join({option::linux_syn(), option::mp_capable(), option::fastopen()}));
  Buffer kinds = option::kinds(peer.last().options);
  std::ranges::sort(kinds);
  EXPECT_EQ(kinds, (Buffer{2, 3, 4, 28, 30, 34}));
}

TEST_F(FastOpenServer, TheOptionMeansNothingOutsideASyn) {
  peer.send("S 0", plain_options());
  peer.send(". 1:11 ack 1", option::fastopen(cookie()));
  peer.wait(1s);
  EXPECT_FALSE(peer.last().option(option::kind_fastopen));
  EXPECT_FALSE(stream().facts().fastopen);
}

}  // namespace
}  // namespace syngate::sim
