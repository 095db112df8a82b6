// Congestion control (RFC 5681, 6928, 9438) and ECN (RFC 3168).

#include <cmath>

#include "sim/fixture.hpp"

namespace syngate::sim {
namespace {

class CongestionControl : public Scripted {
 protected:
  void open(Congestion algorithm, Duration rtt = 100ms) {
    listen({{.congestion = algorithm}});
    peer.rtt = rtt;
    peer.open();
  }
  std::int64_t sent() {
    peer.heard();
    std::int64_t end = acked_;
    for (const Heard& one : peer.log) end = std::max(end, one.line.data.end);
    return end;
  }
  /// Keeps the sender busy for a round trip, and returns how many segments that carried.
  double round() {
    write(1'000'000);
    pass(peer.rtt);
    const std::int64_t begin = acked_;
    for (const std::int64_t end = sent(); acked_ < end;) {
      acked_ = std::min(acked_ + 2000, end);
      peer.send(data(1, 1, acked_));
      write(10'000);
    }
    return static_cast<double>(acked_ - begin) / 1000;
  }
  /// A round whose first segment is lost, and its repair. Returns the window before.
  double lose_one() {
    pass(peer.rtt);
    const double before = window();
    const std::int64_t end = sent();
    for (std::int64_t edge = acked_ + 2000; edge <= end; edge += 1000) {
      peer.send(data(1, 1, acked_) + " sack " + std::to_string(acked_ + 1000) + ":" +
                std::to_string(edge));
    }
    pass(peer.rtt);
    peer.send(data(1, 1, acked_ = sent()));
    return before;
  }
  /// Lets the queue run dry, and then keeps one small segment in flight for `duration`.
  void trickle(Duration duration) {
    for (const Instant end = now + duration; now < end;) {
      pass(peer.rtt);
      const std::int64_t received = sent();
      if (stream().unacknowledged() < 1000) write(100);
      peer.send(data(1, 1, acked_ = received));
    }
  }
  double window() { return subflow().congestion_window / 1000.0; }

 private:
  std::int64_t acked_ = 1;
};

class Ecn : public Scripted {
 protected:
  void open() {
    EXPECT_EQ(peer.send("SEW 0", plain_options()), "SE. 0 ack 1");
    pass(100ms);
    peer.send(". 1 ack 1");
  }
  unsigned last_codepoint() { return peer.last().traffic_class & 3U; }
};

TEST_F(CongestionControl, SlowStartBeginsWithTenSegmentsAndDoubles) {
  open(Congestion::cubic);
  EXPECT_EQ(round(), 10);
  EXPECT_EQ(round(), 20);
  EXPECT_EQ(round(), 40);
}

TEST_F(CongestionControl, DividedAcksEarnNoMoreThanWholeOnes) {
  open(Congestion::newreno);
  write(100'000);
  pass(100ms);
  for (std::int64_t ack = 11; ack <= 1001; ack += 10) peer.send(data(1, 1, ack));
  EXPECT_GT(window(), 10);
  EXPECT_LE(window(), 11);
}

TEST_F(CongestionControl, TwoDuplicateAcksReleaseTwoSegmentsWithEveryAlgorithm) {
  std::uint16_t port = 1000;
  for (const Congestion algorithm : {Congestion::cubic, Congestion::newreno, Congestion::bbr}) {
    listen({{.congestion = algorithm}});
    Peer& client = add_peer("198.51.100.7", ++port);
    client.open();
    const std::string reply = pattern(30'000);
    stream().write({reinterpret_cast<const std::uint8_t*>(reply.data()), reply.size()});
    client.wait(100ms);
    ASSERT_EQ(client.last().line.data.end, 10'001);
    client.send(". 1 ack 1 sack 1001:2001");
    client.send(". 1 ack 1 sack 1001:3001");
    client.wait(20ms);
    EXPECT_EQ(client.last().line.data.end, 12'001) << port;
  }
}

TEST_F(CongestionControl, AutomaticIsWhatTheHostUsedWhenTheFlowBegan) {
  host.engine().set_host_congestion(Congestion::bbr);
  open(Congestion::automatic);
  host.engine().set_host_congestion(Congestion::newreno);
  round();
  EXPECT_EQ(subflow().congestion, Congestion::bbr);
  EXPECT_GT(subflow().pacing_rate, 0U);
}

TEST_F(CongestionControl, ANamedAlgorithmIgnoresTheHosts) {
  host.engine().set_host_congestion(Congestion::bbr);
  open(Congestion::cubic);
  round();
  EXPECT_EQ(subflow().congestion, Congestion::cubic);
}

TEST_F(CongestionControl, AWindowThatIsNotUsedDoesNotGrow) {
  open(Congestion::cubic);
  for (std::int64_t ack = 1001; ack < 100'000; ack += 1000) {
    write(1000);
    pass(100ms);
    peer.send(data(1, 1, ack));
  }
  EXPECT_EQ(stream().unacknowledged(), 0U);
  EXPECT_GE(window(), 10);
  EXPECT_LE(window(), 12);
}

TEST_F(CongestionControl, AfterAPauseTheWindowStartsSmallAgain) {
  open(Congestion::cubic);
  write(60'000);
  for (const std::int64_t ack : {10'001, 30'001, 60'001}) {
    pass(100ms);
    peer.send(data(1, 1, ack));
  }
  ASSERT_EQ(stream().unacknowledged(), 0U);
  ASSERT_GT(window(), 30);
  pass(1min);
  write(60'000);
  EXPECT_EQ(sent(), 70'001);
}

TEST_F(CongestionControl, NewRenoHalvesAndThenAddsASegmentEachRoundTrip) {
  open(Congestion::newreno);
  round();
  round();
  const double before = lose_one();
  EXPECT_NEAR(window(), before / 2, 2);
  const double after = window();
  for (int i = 0; i < 10; ++i) round();
  EXPECT_NEAR(window(), after + 10, 2);
}

TEST_F(CongestionControl, CubicKeepsSevenTenthsAndFollowsItsCurveBack) {
  open(Congestion::cubic, 400ms);
  for (int i = 0; i < 3; ++i) round();
  const double peak = lose_one();
  EXPECT_NEAR(window(), 0.7 * peak, 3);
  const double k = std::cbrt(0.3 * peak / 0.4);
  const Instant reduced = now;
  for (int i = 0; i < 20; ++i) {
    round();
    const auto curve = [&](Duration since) { return peak + 0.4 * std::pow(since / 1.0s - k, 3); };
    EXPECT_GT(window(), curve(now - reduced - 2 * peer.rtt) - 3) << i;
    EXPECT_LT(window(), curve(now - reduced + peer.rtt) + 3) << i;
  }
}

TEST_F(CongestionControl, CubicsClockStandsStillWhileTheWindowIsNotUsed) {
  open(Congestion::cubic);
  round();
  lose_one();
  round();
  trickle(1min);
  const double before = window();
  for (int i = 0; i < 3; ++i) round();
  EXPECT_GT(window(), before);
  EXPECT_LT(window(), before + 5);
}

TEST_F(CongestionControl, OnAShortPathCubicGrowsAtLeastAsRenoWould) {
  open(Congestion::cubic, 1ms);
  round();
  lose_one();
  const double after = window();
  for (int i = 0; i < 30; ++i) round();
  // RFC 9438 4.3: 0.53 segments each round trip, and 1 beyond the earlier window.
  EXPECT_GT(window(), after + 14);
  EXPECT_LT(window(), after + 31);
}

TEST_F(Ecn, OnlyNewDataIsMarkedCapable) {
  open();
  EXPECT_EQ(last_codepoint(), 0U);
  write(1000);
  peer.heard();
  EXPECT_EQ(last_codepoint(), 2U);
  EXPECT_EQ(peer.next(), ". 1:1001 ack 1");
  EXPECT_EQ(last_codepoint(), 0U);
  EXPECT_EQ(peer.send(". 11:21 ack 1001"), ". 1001 ack 1 sack 11:21");
  EXPECT_EQ(last_codepoint(), 0U);
}

TEST_F(Ecn, WithoutAgreementNothingIsMarkedOrEchoed) {
  EXPECT_EQ(peer.send("SE 0", plain_options()), "S. 0 ack 1");
  peer.send(". 1:11 ack 1 ce");
  write(1000);
  EXPECT_EQ(peer.heard(), ". 1:1001 ack 11");
  EXPECT_EQ(last_codepoint(), 0U);
  peer.send("E. 11 ack 1001");
  EXPECT_EQ(count(Counter::ecn_reductions), 0U);
}

TEST_F(Ecn, ACongestionMarkIsEchoedUntilThePeerHasReduced) {
  open();
  EXPECT_EQ(peer.send(". 1:11 ack 1 ce") + peer.wait(1s), "E. 1 ack 11");
  EXPECT_EQ(peer.send(". 11:21 ack 1 ect") + peer.wait(1s), "E. 1 ack 21");
  EXPECT_EQ(peer.send("W. 21:31 ack 1 ce") + peer.wait(1s), "E. 1 ack 31");
  EXPECT_EQ(peer.send("W. 31:41 ack 1 ect") + peer.wait(1s), ". 1 ack 41");
}

TEST_F(Ecn, AnEchoLowersTheWindowOnceAWindowWithoutRetransmitting) {
  open();
  write(30'000);
  peer.wait(100ms);
  for (std::int64_t ack = 1001; ack <= 10'001; ack += 1000) peer.send("E" + data(1, 1, ack));
  EXPECT_EQ(count(Counter::ecn_reductions), 1U);
  EXPECT_EQ(count(Counter::segments_retransmitted), 0U);
  EXPECT_NEAR(subflow().congestion_window, 7000, 1000);
  const auto reduced = [](const Heard& one) { return (one.flags & frames::cwr) != 0; };
  ASSERT_EQ(std::ranges::count_if(peer.log, reduced), 1);
  EXPECT_EQ(std::ranges::find_if(peer.log, reduced)->line.data.begin, 10'001);
}

TEST_F(Ecn, BbrTakesAnEchoForCongestionToo) {
  listen({{.congestion = Congestion::bbr}});
  open();
  write(30'000);
  peer.wait(100ms);
  for (std::int64_t ack = 1001; ack <= 9001; ack += 1000) peer.send("E" + data(1, 1, ack));
  EXPECT_EQ(count(Counter::ecn_reductions), 1U);
  EXPECT_NEAR(subflow().congestion_window, 7000, 1000);
}

TEST_F(Ecn, AClientAsksAndUsesItWhenTheServerAgrees) {
  connect(peer);
  write(10);
  EXPECT_EQ(peer.heard(), "SEW 0");
  EXPECT_EQ(last_codepoint(), 0U);
  peer.send("SE. 0 ack 1", plain_options());
  EXPECT_EQ(last_codepoint(), 2U);
}

TEST_F(Ecn, AServerThatReflectsBothFlagsHasNotAgreed) {
  connect(peer);
  write(10);
  peer.heard();
  peer.send("SEW. 0 ack 1", plain_options());
  EXPECT_EQ(last_codepoint(), 0U);
}

TEST_F(Ecn, ARepeatedSynStopsAsking) {
  connect(peer);
  peer.heard();
  EXPECT_EQ(peer.next(), "S 0");
  write(10);
  peer.send("SE. 0 ack 1", plain_options());
  EXPECT_EQ(last_codepoint(), 0U);
  EXPECT_EQ(peer.send(". 1:11 ack 11 ce"), "E. 11 ack 11") << "the server may still use it";
}

TEST_F(Ecn, AClientThatStopsAskingGetsNoCapablePackets) {
  peer.send("SEW 0", plain_options());
  peer.send("S 0", plain_options());
  peer.send(". 1 ack 1");
  write(10);
  peer.heard();
  EXPECT_EQ(last_codepoint(), 0U);
}

}  // namespace
}  // namespace syngate::sim
