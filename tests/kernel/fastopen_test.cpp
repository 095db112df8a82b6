// Fast Open to a kernel listener.
#include "site.hpp"

namespace syngate::kernel_test {
namespace {

bool sends_data_in_syn(const net::Network& network, const std::string& to) {
  const auto client = net::Socket::connect(network.client, to, {.fastopen = true});
  EXPECT_EQ(client.echo("ping"), "ping");
  return client.used_fastopen();
}

TEST(KernelFastOpen, TheKernelHonoursTheGatesCookiesAcrossKeyChanges) {
  const net::Network network;
  network.server.set_sysctl("net.ipv4.tcp_fastopen", "1");
  const net::Server server(network.server, "[::]:80", net::serve_echo, {.fastopen = true});
  const net::Daemon daemon(network.server, web(stateless + "fastopen = true\n"));
  for (const auto& to : web_addresses) {
    EXPECT_FALSE(sends_data_in_syn(network, to));
    EXPECT_TRUE(sends_data_in_syn(network, to));
  }
  for (int round = 0; round < 2; ++round) {
    daemon.must({"key", "rotate"});
    EXPECT_TRUE(sends_data_in_syn(network, web_v4));
  }
  EXPECT_EQ(daemon.counter("kernel_fastopen"), 4);

  const std::string key = "00112233-44556677-8899aabb-ccddeeff";
  daemon.must({"key", "set", key});
  EXPECT_EQ(network.server.sysctl("net.ipv4.tcp_fastopen_key"), key);
  EXPECT_FALSE(sends_data_in_syn(network, web_v4));
  EXPECT_EQ(network.server.counter("TcpExtTCPFastOpenPassiveFail"), 0);

  network.server.set_sysctl("net.ipv4.tcp_fastopen_key", "1-2-3-4");
  EXPECT_TRUE(
      net::eventually([&] { return network.server.sysctl("net.ipv4.tcp_fastopen_key") == key; }));
  EXPECT_TRUE(sends_data_in_syn(network, web_v4));
  EXPECT_THAT(daemon.log(), Not(HasSubstr("00112233")));
}

TEST_P(EachAttachMode, OnlyAVerifiedAckFreesAFastOpenSlot) {
  const net::Network network;
  const net::Listener listener(network.server, web_v4, {.fastopen = true});
  const net::Daemon daemon(
      network.server,
      attach() + web("fastopen = true\nfastopen_pending = 2\nfastopen_timeout = '1m'\n"));
  const auto pending = [&] { return daemon.counter("/services/web/fastopen_pending"); };
  Tap tap(network);
  const Offer holder{.fastopen =
                         Peer(tap, {.fastopen = wire::FastOpenOption{}}).syn().options.fastopen};
  ASSERT_TRUE(holder.fastopen);

  Peer first(tap, holder);
  Peer second(tap, holder);
  Peer third(tap, holder);
  EXPECT_EQ(first.syn("one").ack.value, 3);
  EXPECT_EQ(second.syn("two").ack.value, 3);
  EXPECT_EQ(third.syn("three").ack.value, 0);
  EXPECT_EQ(network.server.counter("TcpExtTCPFastOpenPassive"), 2);
  const net::Socket one = listener.accept();
  const net::Socket two = listener.accept();

  for (const int error : {1, -1, 0x40000000}) first.send({.offset = 3, .ack_error = error});
  second.send({.flags = wire::rst, .offset = 100});
  ASSERT_TRUE(daemon.reaches("fastopen_reset"));
  EXPECT_EQ(pending(), 2);

  first.send({.offset = 3});
  ASSERT_TRUE(daemon.reaches("fastopen_completed"));
  EXPECT_EQ(pending(), 1);
  third.send({.data = "three"});
  EXPECT_EQ(listener.accept().receive_some(), "three");
  EXPECT_EQ(Peer(tap, holder).syn("four").ack.value, 4);
}

TEST(KernelFastOpen, AListenerWithoutItIsOfferedNeitherFastOpenNorMptcp) {
  const net::Network network;
  const net::Listener listener(network.server, web_v4);
  const net::Daemon daemon(network.server, web(stateless + "fastopen = true\nmptcp = true\n"));
  Tap tap(network);
  const wire::Options agreed =
      Peer(tap, {.mptcp = true, .fastopen = wire::FastOpenOption{}}).syn().options;
  EXPECT_FALSE(agreed.fastopen);
  EXPECT_FALSE(agreed.mptcp.present);
  const std::string advice = daemon.cli({"doctor"}).out;
  EXPECT_THAT(advice, HasSubstr("198.18.0.2:80 has Fast Open off"));
  EXPECT_THAT(advice, HasSubstr("198.18.0.2:80 is not an MPTCP socket"));
}

TEST_P(EachAttachMode, DataBeforeTheHandshakeEndsStaysWithinRfc3390sWindow) {
  const net::Network network;
  const net::Listener listener(network.server, "[::]:80", {.fastopen = true});
  const net::Daemon daemon(network.server, attach() + web("fastopen = true\n"));
  Tap tap(network);
  for (const bool ipv6 : {false, true}) {
    const Offer request{.ipv6 = ipv6, .fastopen = wire::FastOpenOption{}};
    Peer holder(tap, {.ipv6 = ipv6, .fastopen = Peer(tap, request).syn().options.fastopen});
    ASSERT_EQ(holder.syn("x").ack.value, 1);
    const net::Socket accepted = listener.accept();
    accepted.send(net::pattern(12'000));
    EXPECT_GT(accepted.info().tcpi_bytes_sent, 4000U);
    EXPECT_LE(accepted.info().tcpi_bytes_sent, 4380U);
    holder.send({.offset = 1});
    EXPECT_TRUE(net::eventually([&] { return accepted.info().tcpi_bytes_sent >= 12'000; }));
  }
}

TEST_P(EachAttachMode, AClientThatLeavesItsChecksumsUnfinishedIsServed) {
  const net::Network network;
  network.client.sh("ethtool -K cli0 tx on");
  const net::Server tcp(network.server, "[::]:80", net::serve_echo, {.fastopen = true});
  const net::Server mptcp(network.server, "[::]:81", net::serve_echo,
                          {.fastopen = net::has(net::mptcp_fastopen_server), .mptcp = true});
  const net::Daemon daemon(network.server, attach() + on_two_ports + "fastopen = true\n");
  for (const auto& to : web_addresses) {
    EXPECT_FALSE(sends_data_in_syn(network, to));
    EXPECT_TRUE(sends_data_in_syn(network, to));
  }
  SYNGATE_NEEDS(net::mptcp_fastopen_server);
  const auto client =
      net::Socket::connect(network.client, "198.18.0.2:81", {.fastopen = true, .mptcp = true});
  EXPECT_EQ(client.echo("ping"), "ping");
  EXPECT_TRUE(client.used_fastopen());
  EXPECT_TRUE(echoes(client));
}

TEST(KernelFastOpen, DoctorSaysWhetherTheKernelHasItOnMptcpListeners) {
  const net::Network network;
  const bool has = net::has(net::mptcp_fastopen_server);
  const net::Listener listener(network.server, web_v4, {.fastopen = has, .mptcp = true});
  const net::Daemon daemon(network.server, web("fastopen = true\nmptcp = true\n"),
                           {.start = false});
  const std::string advice = daemon.cli({"doctor"}).out;
  EXPECT_EQ(testing::Value(advice, HasSubstr("this kernel has no Fast Open on MPTCP listeners")),
            !has)
      << advice;
  EXPECT_THAT(advice, Not(HasSubstr("has Fast Open off")));
}

TEST(KernelFastOpen, ASignedSynIsPassedUnchanged) {
  const net::Network network;
  const net::Server server(network.server, web_v4, net::serve_echo,
                           {.fastopen = true, .signs_with = net::client_v4});
  const net::Daemon daemon(network.server, web("fastopen = true\n"));
  EXPECT_TRUE(echoes(net::Socket::connect(network.client, web_v4,
                                          {.fastopen = true, .signs_with = net::server_v4})));
  EXPECT_EQ(network.server.counter("TcpExtTCPMD5Failure"), 0);
  EXPECT_EQ(daemon.counter("kernel_fallback"), 1);
}

TEST(KernelFastOpen, Rfc3390sWindowAlsoHoldsWhereLinuxTakesDataThatTheGateWouldNot) {
  const net::Network network;
  network.server.set_sysctl("net.ipv4.tcp_fastopen", "0x203");
  const net::Listener listener(network.server, web_v4, {.fastopen = true});
  const net::Daemon daemon(network.server, web());
  Tap tap(network);
  ASSERT_EQ(Peer(tap, {}).syn("x").ack.value, 1);
  Peer(tap, {.fastopen = wire::FastOpenOption{}}).syn();
  for (int request = 0; request < 2; ++request) {
    const net::Socket accepted = listener.accept();
    accepted.send(net::pattern(12'000));
    EXPECT_LE(accepted.info().tcpi_bytes_sent, 4380U);
  }
}

}  // namespace
}  // namespace syngate::kernel_test
