// What RFC 9293 3.9.1 lets an application set and learn.
#include "sim/fixture.hpp"

namespace syngate::sim {
namespace {

class Urgent : public Scripted {
 protected:
  void send_urgent(std::string_view line, std::uint16_t pointer) {
    frames::Segment segment = peer.segment(line);
    segment.flags |= frames::urg;
    segment.urgent = pointer;
    peer.send(segment);
  }
  /// Where the last segment says that urgent data ends, or 0.
  std::int64_t urgent_end() {
    peer.heard();
    const Heard& last = peer.last();
    return (last.flags & frames::urg) != 0 ? last.line.data.begin + last.urgent : 0;
  }
};

TEST_F(Urgent, DataStaysInLineAndTheApplicationLearnsHowMuchIsLeft) {
  peer.open();
  send_urgent(". 1:101 ack 1", 150);
  EXPECT_EQ(stream().facts().urgent, 150U);
  EXPECT_EQ(read(), pattern(100));
  EXPECT_EQ(stream().facts().urgent, 50U);
  send_urgent(". 101:201 ack 1", 10);
  EXPECT_EQ(stream().facts().urgent, 50U);
  read();
  EXPECT_EQ(stream().facts().urgent, 0U);
}

TEST_F(Urgent, APointerThatAdvancesIsNewsEvenWithoutData) {
  peer.open();
  const auto before = notifications;
  send_urgent(". 1 ack 1", 500);
  send_urgent(". 1 ack 1", 500);
  EXPECT_EQ(notifications, before + 1);
  peer.send("F. 1:21 ack 1");
  EXPECT_EQ(stream().facts().urgent, 20U);
}

TEST_F(Urgent, SegmentsPointBehindItUntilItIsAcknowledged) {
  peer.open();
  write(1500);
  EXPECT_TRUE(stream().mark_urgent());
  EXPECT_EQ(urgent_end(), 1501);
  write(10);
  EXPECT_EQ(urgent_end(), 0);
}

TEST_F(Urgent, ItMayBeLongerThanThePointerAndPassesAClosedWindow) {
  peer.open();
  std::int64_t acked = 1;
  std::int64_t end = 1;
  while (end - acked <= 70'000) {
    peer.wait(peer.rtt);
    acked = std::max<std::int64_t>(peer.last().line.data.end, 1);
    peer.send(". 1 ack " + std::to_string(acked));
    end += static_cast<std::int64_t>(write(1'000'000));
  }
  peer.wait(peer.rtt);
  peer.send(". 1 ack " + std::to_string(acked) + " win 0");
  stream().mark_urgent();
  EXPECT_EQ(urgent_end(), acked + 0xffff);
  for (int rounds = 0; rounds < 20 && acked < end - 30'000; ++rounds) {
    peer.send(". 1 ack " + std::to_string(acked += 10'000));
    pass(20ms);
  }
  EXPECT_EQ(urgent_end(), end);
}

using SoftErrors = Scripted;

TEST_F(SoftErrors, AnIcmpErrorIsReportedUntilThePeerAcknowledgesMore) {
  peer.open();
  write(100);
  peer.heard();
  const auto before = notifications;
  peer.send_icmp(3, 1, 0, peer.last());
  EXPECT_EQ(notifications, before + 1);
  EXPECT_EQ(stream().facts().soft_error, StreamError::unreachable);
  peer.send(". 1 ack 101");
  EXPECT_EQ(stream().facts().soft_error, StreamError::none);
}

TEST_F(SoftErrors, TheThirdTimeoutInARowIsReportedUntilThePeerAcknowledgesMore) {
  peer.open();
  write(100);
  while (count(Counter::timeouts) < 3) {
    ASSERT_EQ(stream().facts().soft_error, StreamError::none);
    ASSERT_NE(peer.next(), "");
  }
  EXPECT_EQ(stream().facts().soft_error, StreamError::timed_out);
  EXPECT_EQ(stream().error(), StreamError::none);
}

TEST_F(SoftErrors, AHandshakeMayOutlastAnIcmpErrorAndReportsItOnTimeout) {
  ConnectOptions patient;
  patient.fail_on_soft_error = false;
  for (const bool answers : {true, false}) {
    Peer& server = add_peer(answers ? "198.51.100.8" : "198.51.100.9");
    connect(server, patient);
    server.heard();
    server.send_icmp(3, 1, 0, server.last());
    EXPECT_EQ(stream().facts().soft_error, StreamError::unreachable);
    EXPECT_EQ(server.next(), "S 0");
    if (answers) server.send("S. 0 ack 1", plain_options());
    pass(181s);
    EXPECT_EQ(stream().error(), answers ? StreamError::none : StreamError::unreachable);
  }
}

using Choices = Scripted;

TEST_F(Choices, EverySegmentOfAListenerHasItsHopLimitAndCodepoint) {
  ListenOptions options;
  options.hop_limit = 255;
  options.dscp = 46;
  listen(options);
  for (const char* address : {"198.51.100.8", "2001:db8:1::8"}) {
    Peer& client = add_peer(address);
    EXPECT_EQ(client.send(". 1 ack 1").substr(0, 1), "R");
    client.open();
    stream().shutdown();
    client.heard();
    client.send("F. 1 ack 2");
    EXPECT_EQ(client.send("F. 1 ack 2"), ". 2 ack 2");
    for (const Heard& segment : client.log) {
      EXPECT_EQ(segment.hop_limit, 255);
      EXPECT_EQ(segment.traffic_class, 46 << 2);
    }
  }
}

TEST_F(Choices, KeepAlivesAreSwitchedForEachConnection) {
  peer.open();
  pass(5min);
  stream().set_keepalive(10s);
  EXPECT_EQ(peer.wait(9s), ". 0 ack 1");
  EXPECT_EQ(peer.wait(2s), ". 0 ack 1");
  stream().set_keepalive(0s);
  EXPECT_EQ(peer.wait(1h), "");
}

TEST_F(Choices, NoKeepAliveLeavesWhileDataIsInFlight) {
  peer.open();
  stream().set_keepalive(1s);
  write(2000);
  peer.heard();
  for (int probes = 0; probes < 6; ++probes) {
    peer.send(". 1 ack 1001 win 0");
    peer.next();
  }
  EXPECT_EQ(count(Counter::keepalive_probes), 0U);
}

TEST_F(Choices, NoSynGoesToAGroupOrToNobody) {
  for (const auto& [remote, port] : {std::pair<const char*, std::uint16_t>{"224.0.0.1", 80},
                                     {"255.255.255.255", 80},
                                     {"0.0.0.0", 80},
                                     {"ff02::1", 80},
                                     {"198.51.100.7", 0}}) {
    const StreamPtr outgoing = host.engine().connect(0, {frames::address(remote), port}, {});
    EXPECT_EQ(outgoing->error(), StreamError::unreachable) << remote;
  }
}

}  // namespace
}  // namespace syngate::sim
