// The User Timeout Option (RFC 5482).

#include "sim/fixture.hpp"

namespace syngate::sim {
namespace {

class UserTimeout : public Scripted {
 protected:
  using Scripted::Scripted;

  void open(const UtoPolicy& policy = {}, const Buffer& in_syn = {}) {
    listen({{.uto = policy}});
    peer.open(join({plain_options(), in_syn}));
  }
  Duration adopted() { return stream().facts().user_timeout; }
  Duration adopted_after(std::uint16_t field) {
    peer.send(". 1 ack 1", option::uto(field));
    return adopted();
  }
  /// The option's field in the last segment, or -1.
  static int field_in(const Peer& from) {
    const auto body = from.last().option(option::kind_uto);
    return body && body->size() == 2 ? frames::read<std::uint16_t>(*body, 0) : -1;
  }
  /// The same in a new segment, which the peer acknowledges.
  int next_field() {
    write(10);
    peer.heard();
    peer.send(data(1, 1, peer.last().line.data.end));
    return field_in(peer);
  }
  Duration adopted_by_new_client(std::string_view address) {
    add_peer(address, ++port_).open(join({plain_options(), option::uto(3600)}));
    return adopted();
  }

 private:
  std::uint16_t port_ = 1000;
};

class UserTimeoutLimits : public UserTimeout {
 protected:
  UserTimeoutLimits() : UserTimeout({.limits = {.connections = 100, .long_timeouts_per_peer = 2}}) {
    listen({{.uto = UtoPolicy{}}});
  }
};

TEST_F(UserTimeout, ByDefaultTheOptionIsNeitherSentNorObeyed) {
  peer.open(join({plain_options(), option::uto(3000)}));
  EXPECT_EQ(field_in(peer), -1);
  const Duration standard = adopted();
  EXPECT_GE(standard, 100s);
  EXPECT_EQ(adopted_after(3333), standard);
  EXPECT_FALSE(stream().facts().uto);
  EXPECT_EQ(next_field(), -1);
}

TEST_F(UserTimeout, AServerSendsItInTheSynAckAndTheFirstSegmentAfter) {
  open();
  EXPECT_EQ(to_string(peer.log[0].line), "S. 0 ack 1");
  EXPECT_EQ(peer.log[0].option(option::kind_uto), frames::number(300, 2));
  EXPECT_EQ(next_field(), 300);
  EXPECT_EQ(next_field(), -1);
}

TEST_F(UserTimeout, AClientSendsItInTheSynAndTheFirstSegmentAfter) {
  connect(peer, {{.uto = UtoPolicy{}}});
  peer.heard();
  EXPECT_EQ(field_in(peer), 300);
  EXPECT_EQ(peer.send("S. 0 ack 1", join({plain_options(), option::uto(900)})), ". 1 ack 1");
  EXPECT_EQ(field_in(peer), 300);
  EXPECT_EQ(adopted(), 900s);
}

TEST_F(UserTimeout, AStatelessServerLearnsItFromTheThirdAck) {
  listen({{.uto = UtoPolicy{}}});
  host.gate.stateless = true;
  peer.send("S 0", plain_options());
  EXPECT_EQ(adopted_after(900), 900s);
  EXPECT_EQ(next_field(), 300);
}

TEST_F(UserTimeout, TheTimeoutIsTheLargerAdvertisementWithinTheLimits) {
  open({.advertise = 300s, .min = 200s, .max = 1000s});
  EXPECT_EQ(adopted(), 300s);
  EXPECT_EQ(adopted_after(500), 500s);
  EXPECT_EQ(adopted_after(5000), 1000s);
  EXPECT_EQ(stream().facts().peer_timeout, 5000s);
  EXPECT_EQ(adopted_after(10), 300s);
}

TEST_F(UserTimeout, TheLimitsAlsoBindTheOwnAdvertisement) {
  open({.advertise = 10s, .min = 200s, .max = 1000s});
  EXPECT_EQ(adopted(), 200s);
  stream().set_uto(UtoPolicy{.advertise = 2000s, .min = 200s, .max = 1000s});
  EXPECT_EQ(adopted(), 1000s);
}

TEST_F(UserTimeout, TheGranularityBitMeansMinutes) {
  open({.max = 24h * 30});
  EXPECT_EQ(adopted_after(0x8000 | 10), 10min);
  EXPECT_EQ(adopted_after(0x7fff), 32'767s);
  EXPECT_EQ(adopted_after(0xffff), 32'767min);
}

TEST_F(UserTimeout, AValueBeyondFifteenBitsOfSecondsIsSentInMinutes) {
  open({.advertise = 10h, .max = 10h});
  EXPECT_EQ(next_field(), 0x8000 | 600);
}

TEST_F(UserTimeout, ZeroIsNeverSent) {
  open({.advertise = 0s});
  EXPECT_EQ(field_in(peer), 1);
  EXPECT_EQ(next_field(), 1);
}

TEST_F(UserTimeout, ZeroAndWrongLengthsAreIgnored) {
  open({}, option::uto(900));
  EXPECT_EQ(adopted_after(0), 900s);
  EXPECT_EQ(adopted_after(0x8000), 900s);
  peer.send(". 1:11 ack 1", join({option::raw(28, {7}), option::raw(28, {7, 0, 0})}));
  EXPECT_EQ(stream().facts().peer_timeout, 900s);
  EXPECT_EQ(read(), pattern(10));
}

TEST_F(UserTimeout, ASegmentOutsideTheWindowChangesNothing) {
  open();
  peer.send(". 900000000 ack 1", option::uto(900));
  peer.send(". 1 ack 900000000", option::uto(900));
  EXPECT_EQ(adopted(), 300s);
}

TEST_F(UserTimeout, WhenNotChangeableThePeersValueIsOnlyReported) {
  open({.changeable = false});
  notifications = 0;
  EXPECT_EQ(adopted_after(900), 300s);
  EXPECT_EQ(notifications, 1U);
  EXPECT_EQ(stream().facts().peer_timeout, 900s);
}

TEST_F(UserTimeout, AnExplicitTimeoutClearsChangeable) {
  open();
  stream().set_user_timeout(150s);
  EXPECT_EQ(adopted_after(900), 150s);
  EXPECT_EQ(stream().facts().peer_timeout, 900s);
}

TEST_F(UserTimeout, ANewValueIsSentInTheNextSegment) {
  open();
  next_field();
  stream().set_uto(UtoPolicy{.advertise = 700s});
  EXPECT_EQ(next_field(), 700);
  stream().set_user_timeout(150s);
  EXPECT_EQ(next_field(), 700) << "the option holds ADV_UTO, whatever the timeout in use";
}

TEST_F(UserTimeout, AServicesNewPolicyReachesConnectionsThatSetNoneThemselves) {
  open();
  Stream& follower = stream();
  add_peer("198.51.100.8").open();
  stream().set_uto(UtoPolicy{.advertise = 200s});
  host.engine().set_uto({{service_port, UtoPolicy{.advertise = 700s}}});
  EXPECT_EQ(follower.facts().user_timeout, 700s);
  EXPECT_EQ(adopted(), 200s);
  add_peer("198.51.100.9").open();
  EXPECT_EQ(adopted(), 700s);
  host.engine().set_uto({{service_port, std::nullopt}});
  EXPECT_FALSE(follower.facts().uto);
}

TEST_F(UserTimeout, TheConnectionEndsWhenItRunsOutAndNotAtARetransmission) {
  open({.advertise = 137s});
  pass(1h);
  write(100);
  pass(137s - 10ms);
  EXPECT_EQ(stream().error(), StreamError::none);
  pass(20ms);
  EXPECT_EQ(stream().error(), StreamError::timed_out);
}

TEST_F(UserTimeout, ProgressStartsItAgain) {
  open({.advertise = 100s});
  write(2000);
  pass(90s);
  peer.send(". 1 ack 1001");
  pass(90s);
  EXPECT_EQ(stream().error(), StreamError::none);
}

TEST_F(UserTimeout, AShorterValueAppliesToDataAlreadyInFlight) {
  open({.advertise = 1h});
  write(100);
  pass(130s);
  stream().set_user_timeout(131s);
  pass(1100ms);
  EXPECT_EQ(stream().error(), StreamError::timed_out);
}

TEST_F(UserTimeout, ItStaysAboveTheRetransmissionTimeout) {
  peer.rtt = 900ms;
  open({.advertise = 1s, .min = 1s, .max = 1s});
  EXPECT_GT(adopted(), 2700ms);
  write(100);
  pass(2700ms);
  EXPECT_EQ(stream().error(), StreamError::none);
  pass(10s);
  EXPECT_EQ(stream().error(), StreamError::timed_out) << "back-off must not prolong it";
}

TEST_F(UserTimeout, HandshakesKeepTheirOwnTimeouts) {
  listen({{.uto = UtoPolicy{}}});
  peer.send("S 0", join({plain_options(), option::uto(3600)}));
  connect(add_peer("198.51.100.8"), {{.uto = UtoPolicy{.advertise = 1s, .min = 1s}}});
  pass(170s);
  EXPECT_EQ(stream().error(), StreamError::none);
  pass(2min);
  EXPECT_EQ(host.usage().half_open, 0U);
}

TEST_F(UserTimeout, KeepAlivesWaitLongerThanTheAdoptedTimeout) {
  listen({{.uto = UtoPolicy{}, .keepalive = 60s}});
  peer.open();
  adopted_after(900);
  peer.wait(900s);
  EXPECT_EQ(count(Counter::keepalive_probes), 0U);
  EXPECT_EQ(peer.next(2min), ". 0 ack 1");
}

TEST_F(UserTimeout, APeerThatAnswersZeroWindowProbesStays) {
  open({.advertise = 5s, .min = 5s});
  peer.send(". 1 ack 1 win 0");
  write(100);
  while (now < start_of_time + 1h && !peer.next().empty()) peer.send(". 1 ack 1 win 0");
  EXPECT_EQ(stream().error(), StreamError::none);
}

TEST_F(UserTimeout, TheOptionIsGivenUpOnAPathThatKeepsLosingIt) {
  open();
  write(100);
  peer.heard();
  int carried = 0;
  for (; field_in(peer) != -1 && carried < 10; ++carried) peer.next();
  EXPECT_GE(carried, 2) << "one loss is no reason";
  EXPECT_LE(carried, 5);
  EXPECT_EQ(count(Counter::uto_disabled), 1U);
  peer.send(". 1 ack 101");
  stream().set_uto(UtoPolicy{.advertise = 700s});
  EXPECT_EQ(next_field(), -1);
}

TEST_F(UserTimeout, TheOptionNeverMakesASegmentTooLarge) {
  open();
  write(3000);
  peer.heard();
  for (const Heard& one : peer.log) EXPECT_LE(one.options.size() + one.payload.size(), 1000U);
  EXPECT_TRUE(
      std::ranges::any_of(peer.log, [](const Heard& one) { return one.line.data.end == 3001; }));
  EXPECT_GE(count(Counter::uto_sent), 2U);
}

TEST_F(UserTimeoutLimits, OnePeerGetsOnlySoManyLongTimeouts) {
  EXPECT_EQ(adopted_by_new_client("198.51.100.8"), 1h);
  EXPECT_EQ(adopted_by_new_client("198.51.100.8"), 1h);
  EXPECT_EQ(adopted_by_new_client("198.51.100.8"), 300s);
  EXPECT_EQ(count(Counter::uto_limited), 1U);
  EXPECT_EQ(adopted_by_new_client("198.51.100.9"), 1h);
  streams.front().reset();
  EXPECT_EQ(adopted_by_new_client("198.51.100.8"), 1h);
}

TEST_F(UserTimeoutLimits, AcceptedTimeoutsShortenAsTheTableFills) {
  Duration previous = 1h;
  for (int client = 1; client <= 100; ++client) {
    const Duration granted = adopted_by_new_client("198.19." + std::to_string(client) + ".1");
    EXPECT_LE(granted, std::exchange(previous, granted));
    EXPECT_GE(granted, client < 25 ? 1h : 300s);
  }
  EXPECT_LT(previous, 10min);
}

}  // namespace
}  // namespace syngate::sim
