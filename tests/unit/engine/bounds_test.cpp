// Every bound of engine::Limits, tried at ten times its value.

#include <fmt/core.h>

#include "sim/fixture.hpp"

namespace syngate::sim {
namespace {

constexpr std::size_t table_limit = 50;
constexpr std::size_t memory_limit = 1 << 20;

class Bounds : public Scripted {
 protected:
  Bounds()
      : Scripted({.limits = {.connections = 4 * table_limit,
                             .half_open = table_limit,
                             .half_open_joins = table_limit,
                             .time_wait = table_limit,
                             .buffer_memory = memory_limit,
                             .connection_buffer = memory_limit / 4}}) {}

  Peer& new_client() { return add_peer("203.0.113.1", ++port_); }
  /// Each is of another network, so that no source's share keeps the table from filling.
  Peer& new_stranger() {
    ++port_;
    return add_peer(fmt::format("10.{}.{}.1", port_ / 256, port_ % 256), port_);
  }
  /// Connects a new client if the host lets it.
  Peer& try_open() {
    Peer& client = new_stranger();
    if (client.send("S 0", plain_options()).starts_with("S.")) client.send(". 1 ack 1");
    return client;
  }
  /// So many that their first windows are ten times the memory.
  std::vector<Peer*> open_many() {
    std::vector<Peer*> clients(160);
    for (Peer*& client : clients) client = &try_open();
    return clients;
  }
  void expect_service_for(Peer& client, Stream& served) {
    client.send(". 1:101 ack 1");
    EXPECT_EQ(served.readable(), 100U);
    EXPECT_EQ(served.error(), StreamError::none);
  }

 private:
  std::uint16_t port_ = 1000;
};

TEST_F(Bounds, HalfOpenConnectionsStayWithinTheirLimit) {
  for (std::size_t i = 0; i < 10 * table_limit; ++i) new_client().send("S 0");
  EXPECT_EQ(host.usage().half_open, table_limit);
  EXPECT_EQ(host.tables.flows.size(), table_limit);
  EXPECT_EQ(count(Counter::refused_half_open), 9 * table_limit);
  host.gate.stateless = true;
  peer.open();
  expect_service_for(peer, stream());
}

TEST_F(Bounds, SilentConnectionsStayWithinTheTablesLimit) {
  host.gate.stateless = true;
  peer.open();
  for (std::size_t i = 1; i < 40 * table_limit; ++i) try_open();
  EXPECT_EQ(streams.size(), 4 * table_limit);
  EXPECT_EQ(count(Counter::refused_connections), 36 * table_limit);
  EXPECT_EQ(host.usage().buffer_bytes, 0U);
  EXPECT_EQ(connect(new_client()).error(), StreamError::exhausted);
  expect_service_for(peer, *streams.front());
  streams.resize(1);
  settle();
  Peer& late = try_open();
  expect_service_for(late, stream());
}

TEST_F(Bounds, InAFullTableTheOldestSilentOnesMakeRoom) {
  host.gate.stateless = true;
  peer.open();
  peer.send(". 1:2 ack 1");
  Peer& greeted = try_open();
  write(1);
  greeted.heard();
  greeted.send(". 1 ack 2");
  try_open().send(". 101:201 ack 1");
  Peer& oldest = try_open();
  while (streams.size() < 4 * table_limit) try_open();
  pass(1min);
  EXPECT_EQ(count(Counter::silent_displaced), 0U);

  Peer& late = try_open();
  EXPECT_EQ(oldest.heard().substr(0, 1), "R");
  EXPECT_EQ(count(Counter::silent_displaced), 32U);
  for (std::size_t index = 0; index < streams.size(); ++index) {
    EXPECT_EQ(streams[index]->error(),
              index >= 3 && index < 35 ? StreamError::timed_out : StreamError::none);
  }
  std::erase_if(streams, [](const StreamPtr& one) { return one->error() != StreamError::none; });
  settle();
  late.send(". 1:101 ack 1");
  EXPECT_EQ(read(), pattern(100));
}

TEST_F(Bounds, FastOpenRequestsStayWithinTheirLimitWithAndWithoutResets) {
  listen({{.fastopen = true}});
  const Buffer cookie = option::fastopen(
      host.gate.fastopen_cookie(frames::address("203.0.113.1"), frames::address("192.0.2.1")));
  for (std::size_t i = 0; i < 40 * table_limit; ++i) {
    Peer& client = new_client();
    client.send("S 0:1000", cookie);
    if (i % 2 == 0) client.send("R 1001");
    std::erase_if(streams, [](const StreamPtr& one) { return one->error() != StreamError::none; });
    ASSERT_LE(host.usage().connections, 4 * table_limit);
    ASSERT_LE(host.usage().buffer_bytes, memory_limit);
  }
  EXPECT_GT(count(Counter::refused_connections) + count(Counter::refused_memory), 0U);
  pass(20s);
  streams.clear();
  peer.open();
  expect_service_for(peer, stream());
}

TEST_F(Bounds, HalfOpenJoinsStayWithinTheirLimit) {
  listen({{.mptcp = {.enabled = true}}});
  for (std::uint64_t key = 1; key <= 2 * table_limit; ++key) {
    Peer& client = new_client();
    client.send("S 0", option::mp_capable());
    const auto own = frames::read<std::uint64_t>(find_mptcp(client.last().options, 0).value(), 2);
    client.send(". 1 ack 1", option::mp_keys(key, own));
  }
  for (int round = 0; round < 5; ++round) {
    for (const auto& [token, owner] : host.tables.tokens) {
      new_client().send("S 0", option::mp_join(token));
    }
  }
  EXPECT_EQ(host.tables.flows.size(), 3 * table_limit);
  EXPECT_EQ(count(Counter::mptcp_joins_refused), 9 * table_limit);
  peer.open();
  expect_service_for(peer, stream());
}

TEST_F(Bounds, TimeWaitRecordsStayWithinTheirLimit) {
  for (std::size_t i = 0; i < 10 * table_limit; ++i) {
    Peer& client = try_open();
    stream().shutdown();
    client.send("F. 1 ack 2");
    streams.clear();
  }
  EXPECT_EQ(host.usage().time_wait, table_limit);
  EXPECT_EQ(host.tables.flows.size(), table_limit);
  EXPECT_EQ(count(Counter::time_wait_overflow), 9 * table_limit);
}

TEST_F(Bounds, TinySegmentsBehindHolesAreDroppedAtTheLimitOfGaps) {
  peer.open();
  for (std::int64_t seq = 3; seq < 20'000; seq += 2) peer.send(data(seq, seq + 1));
  EXPECT_GT(count(Counter::drop_out_of_order_limit), 9000U);
  EXPECT_LE(host.usage().buffer_bytes, 65'536U);
  for (std::int64_t seq = 1; seq < 20'001; seq += 1000) peer.send(data(seq, seq + 1000));
  EXPECT_EQ(read(), pattern(20'000));
}

TEST_F(Bounds, ClientsThatNeverReadLeaveMemoryForOthers) {
  for (int i = 0; i < 160; ++i) {
    Peer& client = try_open();
    client.window = 0;
    client.send(". 1 ack 1");
    write(memory_limit);
    client.send(". 1:8001 ack 1");
  }
  EXPECT_LE(host.usage().buffer_bytes, memory_limit / 8 * 7);
  EXPECT_GT(count(Counter::drop_memory), 0U);
  peer.open();
  expect_service_for(peer, stream());
  EXPECT_EQ(write(100), 100U);
}

TEST_F(Bounds, ClientsThatNeverAcknowledgeStayWithinTheMemoryCap) {
  peer.open();
  for (int i = 0; i < 160; ++i) {
    const std::size_t before = streams.size();
    try_open();
    if (streams.size() > before) write(memory_limit);
    ASSERT_LE(host.usage().buffer_bytes, memory_limit);
  }
  EXPECT_GT(count(Counter::refused_memory), 0U);
  expect_service_for(peer, *streams.front());
}

TEST_F(Bounds, AnApplicationThatNeverReadsLosesNothingThatWasAcknowledged) {
  const auto clients = open_many();
  for (Peer* client : clients) {
    for (std::int64_t seq = 1; seq < 64'000; seq += 8000) client->send(data(seq, seq + 8000));
    ASSERT_LE(host.usage().buffer_bytes, memory_limit);
  }
  EXPECT_GT(count(Counter::drop_memory), 0U);
  pass(1s);
  while (!streams.empty()) {
    const auto acknowledged = clients.at(streams.size() - 1)->last().line.ack - 1;
    ASSERT_EQ(read(), pattern(static_cast<std::size_t>(acknowledged)));
    streams.pop_back();
  }
}

TEST_F(Bounds, DataBehindHolesCannotStarveTheBytesThatFillThem) {
  const auto clients = open_many();
  for (Peer* client : clients) {
    for (std::int64_t seq = 8001; seq < 64'000; seq += 8000) client->send(data(seq, seq + 8000));
  }
  clients.front()->send(". 1:8001 ack 1");
  EXPECT_GE(streams.front()->readable(), 8000U);
}

TEST_F(Bounds, AWriterThatWasRefusedMemoryIsToldWhenSomeIsFree) {
  for (int i = 0; i < 100; ++i) try_open();
  const Buffer much(memory_limit);
  for (const StreamPtr& one : streams) one->write(much);
  ASSERT_EQ(stream().unacknowledged(), 0U);
  settle();
  streams.erase(streams.begin(), streams.end() - 1);
  notifications = 0;
  pass(1s);
  EXPECT_GT(notifications, 0U);
  EXPECT_EQ(write(1000), 1000U);
}

TEST_F(Bounds, FlowsAreStillFoundOnceTheirTablesHaveShrunk) {
  const auto clients = open_many();
  streams.resize(3);
  settle();
  host.engine().free_spare_memory();
  for (std::size_t index = 0; index < streams.size(); ++index) {
    expect_service_for(*clients.at(index), *streams[index]);
  }
}

TEST_F(Bounds, AFullFlowTableInTheGateRefusesConnections) {
  host.tables.flow_capacity = 5;
  for (int i = 0; i < 50; ++i) try_open();
  EXPECT_EQ(streams.size(), 5U);
  EXPECT_EQ(count(Counter::refused_connections), 45U);
  EXPECT_EQ(connect(new_client()).error(), StreamError::exhausted);
}

TEST_F(Bounds, AFullTokenTableInTheGateGivesPlainTcp) {
  host.tables.token_capacity = 5;
  listen({{.mptcp = {.enabled = true}}});
  for (std::size_t i = 0; i < 50; ++i) {
    Peer& client = new_client();
    client.send("S 0", option::mp_capable());
    EXPECT_EQ(find_mptcp(client.last().options, 0).has_value(), i < 5);
    if (i < 5) continue;
    client.send(". 1 ack 1");
    expect_service_for(client, stream());
  }
  EXPECT_EQ(count(Counter::mptcp_fallback), 45U);
}

TEST_F(Bounds, ConnectFailsWhenNoSourcePortIsFree) {
  host.network.port_capacity = 5;
  for (int i = 0; i < 50; ++i) {
    EXPECT_EQ(connect(new_client()).error(), i < 5 ? StreamError::none : StreamError::exhausted);
  }
}

}  // namespace
}  // namespace syngate::sim
