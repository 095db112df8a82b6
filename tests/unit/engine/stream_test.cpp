// The contracts of stream.hpp and engine.hpp.

#include "sim/fixture.hpp"

namespace syngate::sim {
namespace {

class StreamApi : public Scripted {
 protected:
  StreamApi() { peer.open(); }

  /// How often the handler was called since the last time.
  std::size_t told() {
    settle();
    return std::exchange(notifications, 0);
  }
};

using Listener = Scripted;

TEST_F(StreamApi, TheHandlerIsToldOnceForEachChange) {
  EXPECT_EQ(told(), 1U);
  peer.send(". 1:11 ack 1");
  EXPECT_EQ(told(), 1U);
  peer.send(". 21:31 ack 1");
  peer.send(". 1:11 ack 1");
  pass(1s);
  EXPECT_EQ(told(), 0U);
  stream().shutdown();
  peer.send(". 11 ack 2");
  EXPECT_EQ(told(), 1U);
  peer.send("R 11");
  EXPECT_EQ(told(), 1U);
}

TEST_F(StreamApi, TheHandlerIsNeverCalledFromWithinAStreamCall) {
  told();
  stream().watch(*this);
  write(10);
  stream().abort();
  EXPECT_EQ(notifications, 0U);
  EXPECT_LE(host.deadline(), now);
  EXPECT_EQ(told(), 1U);
}

TEST_F(StreamApi, AShortWriteIsFollowedByACallWhenThereIsRoom) {
  const std::size_t taken = write(8'000'000);
  EXPECT_LT(taken, 1'000'000U) << "a new connection's buffer starts small";
  told();
  while (told() == 0 && stream().unacknowledged() > 0) {
    peer.send(data(1, 1, peer.last().line.data.end));
  }
  EXPECT_GT(stream().unacknowledged(), 0U) << "the call must come before the pipe runs dry";
  EXPECT_GT(write(1000), 0U);
}

TEST_F(StreamApi, ViewsStayValidWhileMoreArrivesAndAfterAFailure) {
  peer.send(". 1:1001 ack 1");
  std::array<Bytes, 1> views;
  ASSERT_EQ(stream().peek(views), 1U);
  for (std::int64_t seq = 1001; seq < 50'001; seq += 1000) peer.send(data(seq, seq + 1000));
  peer.send("R 50001");
  add_peer("198.51.100.8").open();
  EXPECT_EQ(stream().write(Buffer(50'000)), 50'000U);
  EXPECT_EQ(std::string(views[0].begin(), views[0].end()), pattern(1000));
}

TEST_F(StreamApi, PreparedRoomSurvivesAcksAndOnlyCommittedBytesAreSent) {
  write(100);
  std::array<MutableBytes, 1> room;
  ASSERT_EQ(stream().prepare(room, 500), 1U);
  EXPECT_EQ(room[0].size(), 500U);
  EXPECT_EQ(peer.send(". 1 ack 101"), ". 1:101 ack 1");
  fill_pattern(0, 100, room[0]);
  stream().commit(200);
  EXPECT_EQ(peer.heard(), ". 101:301 ack 1");
}

TEST_F(StreamApi, PreparedRoomSurvivesAFailure) {
  std::array<MutableBytes, 1> room;
  ASSERT_EQ(stream().prepare(room, 500), 1U);
  peer.send("R 1");
  Peer& other = add_peer("198.51.100.8");
  other.open();
  other.send(". 1:1001 ack 1");
  std::ranges::fill(room[0], 0);
  streams.front()->commit(500);
  EXPECT_EQ(read(), pattern(1000));
  EXPECT_EQ(peer.heard(), "");
}

TEST_F(StreamApi, AnIdleConnectionHoldsNoBuffer) {
  peer.send(". 1:1001 ack 1");
  write(1000);
  EXPECT_GT(host.usage().buffer_bytes, 0U);
  read();
  peer.send(". 1001 ack 1001");
  std::array<MutableBytes, 2> room;
  stream().prepare(room, 10'000);
  stream().commit(0);
  pass(1s);
  EXPECT_EQ(host.usage().buffer_bytes, 0U);
}

TEST_F(StreamApi, TheReportDescribesTheConnection) {
  peer.send(". 1:301 ack 1");
  write(500);
  pass(100ms);
  const auto reports = host.engine().connections(10);
  ASSERT_EQ(reports.size(), 1U);
  EXPECT_EQ(reports[0].service, service_port);
  EXPECT_FALSE(reports[0].outgoing);
  EXPECT_EQ(reports[0].age, 200ms);
  EXPECT_EQ(reports[0].unread, 300U);
  EXPECT_EQ(reports[0].unacknowledged, 500U);
  EXPECT_EQ(subflow().bytes_received, 300U);
  EXPECT_EQ(subflow().bytes_sent, 500U);
  EXPECT_EQ(subflow().rtt, 100ms);
  EXPECT_TRUE(host.engine().connections(0).empty());
}

TEST_F(Listener, UnlistenEndsHandshakesAndSparesAcceptedConnections) {
  peer.open();
  Peer& halfway = add_peer("198.51.100.8");
  halfway.send("S 0");
  host.engine().unlisten(service_port);
  halfway.send(". 1 ack 1");
  EXPECT_EQ(add_peer("198.51.100.9").send("S 0"), "R. 0 ack 1");
  EXPECT_EQ(count(Counter::refused_no_listener), 1U);
  ASSERT_EQ(streams.size(), 1U);
  peer.send(". 1:11 ack 1");
  EXPECT_EQ(read(), pattern(10));
}

TEST_F(Listener, AConnectionThatWaitsForItsAcceptorIsNotGivenToARemovedOne) {
  peer.send("S 0");
  host.receive(frames::build(peer.segment(". 1 ack 1")), now);
  host.engine().unlisten(service_port);
  EXPECT_EQ(peer.heard(), "R. 1 ack 1");
  EXPECT_TRUE(streams.empty());
}

TEST_F(Listener, AbortAllResetsEveryConnection) {
  peer.open();
  Peer& server = add_peer("198.51.100.8");
  connect(server);
  server.answer();
  host.engine().abort_all();
  EXPECT_EQ(peer.heard(), "R. 1 ack 1");
  EXPECT_EQ(server.heard(), "R. 1 ack 1");
  for (const StreamPtr& one : streams) EXPECT_EQ(one->error(), StreamError::aborted);
}

}  // namespace
}  // namespace syngate::sim
