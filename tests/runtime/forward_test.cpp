#include "fixture.hpp"

namespace syngate::runtime_test {
namespace {

using Forward = Bed;

TEST_F(Forward, CarriesEveryByteOverBothFamiliesAndMptcp) {
  const net::Server far(network.client, "[::]:7", net::serve_echo, {.mptcp = true});
  start(forward(9000, "198.18.0.1:7") + forward(9001, "[2001:db8::1]:7", "mptcp = true"));
  constexpr std::size_t size = 4 * mebibyte;
  EXPECT_EQ(net::echo_pattern(call_local(9000), size), net::whole(size));
  EXPECT_EQ(net::echo_pattern(call_local(9001), size), net::whole(size));
  EXPECT_EQ(network.client.counter("MPTcpExtMPCapableACKRX"), 1U);
  EXPECT_EQ(network.server.counter("TcpOutRsts"), 0U);
  EXPECT_TRUE(all_closed());
}

TEST_F(Forward, AServerThatSpeaksFirstIsHeardDespiteFastOpen) {
  const net::Server far(network.client, "198.18.0.1:25", [](Socket& socket) { socket.send("220"); },
                        {.fastopen = true});
  start(forward(9000, "198.18.0.1:25", "fastopen = true"));
  for (int i = 0; i < 2; ++i) EXPECT_EQ(call_local(9000).receive_all(), "220");
}

TEST_F(Forward, ARefusedOrUnreachableServerResetsTheLocalClient) {
  network.server.set_sysctl("net.ipv4.neigh.srv0.retrans_time_ms", "20");
  start(forward(9000, "198.18.0.1:7") + forward(9001, "192.0.2.1:7") +
        forward(9002, "198.18.0.77:7"));
  EXPECT_TRUE(is_reset([&] { return call_local(9000); }));
  EXPECT_TRUE(is_reset([&] { return call_local(9001); }));
  EXPECT_TRUE(is_reset([&] { return call_local(9002); }));
  EXPECT_EQ(daemon->counter("forward_refused"), 1U);
  EXPECT_EQ(daemon->counter("forward_unreachable"), 2U);
}

TEST_F(Forward, AResetOnEitherSideIsAResetOnTheOther) {
  const net::Listener far(network.client, "198.18.0.1:7");
  start(forward(9000, "198.18.0.1:7"));
  for (const bool local_resets : {true, false}) {
    const auto local = call_local(9000);
    const auto remote = far.accept();
    local.send("x");
    EXPECT_EQ(remote.receive(1), "x");
    (local_resets ? local : remote).reset();
    EXPECT_EQ(net::receive_pattern(local_resets ? remote : local).ending, Ending::reset);
  }
}

TEST_F(Forward, WithoutAFreeSourcePortTheLocalClientIsReset) {
  const net::Listener far(network.client, "198.18.0.1:7");
  start(forward(9000, "198.18.0.1:7"));
  network.server.set_sysctl("net.ipv4.ip_local_port_range", "40000 40001");
  const auto kernels = Socket::connect(network.server, "198.18.0.1:7");
  const auto kernels_peer = far.accept();
  const auto from = [&](const char* source) {
    return Socket::connect(network.server, "127.0.0.1:9000", {.source = source});
  };
  const auto first = from("127.0.0.1:5001");
  const auto engines_peer = far.accept();
  EXPECT_NE(engines_peer.remote(), kernels_peer.remote());
  EXPECT_TRUE(is_reset([&] { return from("127.0.0.1:5002"); }));
  EXPECT_EQ(daemon->counter("ports_exhausted"), 1U);
}

TEST_F(Forward, PortsInTimeWaitLeaveDescriptorsForNewConnections) {
  constexpr std::size_t allowance = 50;
  const net::Server far(network.client, "198.18.0.1:7", net::serve_echo);
  daemon.emplace(network.server, forward(9000, "198.18.0.1:7"),
                 net::DaemonOptions{.wrapper = {"prlimit", "--nofile=200"}});
  const auto exchange = [&] { ASSERT_EQ(net::echo_pattern(call_local(9000), 1), net::whole(1)); };
  for (std::size_t i = 0; i < allowance; ++i) exchange();
  EXPECT_TRUE(net::eventually([&] {
    exchange();
    return daemon->counter("time_wait_reused") > 0;
  }));
  EXPECT_EQ(daemon->counter("ports_exhausted") + daemon->counter("sockets_exhausted"), 0U);
}

TEST_F(Forward, WithoutDescriptorsLocalClientsWaitTheirTurn) {
  const net::Server far(network.client, "198.18.0.1:7", net::serve_echo);
  start(forward(9000, "198.18.0.1:7"));
  const auto old = call_local(9000);
  EXPECT_EQ(old.echo("a"), "a");
  std::vector<Socket> served;
  for (const rlim_t free : {0U, 1U}) {
    const auto limit = limit_descriptors(lowest_free_descriptor() + free);
    served.push_back(call_local(9000));
    // The worker takes its sockets in order, so it has tried the listener once this returns.
    EXPECT_EQ(old.echo("b"), "b");
    limit_descriptors(limit);
    EXPECT_EQ(served.back().echo("c"), "c") << free;
  }
  EXPECT_GE(daemon->counter("sockets_exhausted"), 2U);
}

}  // namespace
}  // namespace syngate::runtime_test
