// MPTCP listeners, which take only Linux's cookie.
#include "site.hpp"

namespace syngate::kernel_test {
namespace {

const std::string stateless_mptcp = stateless + "mptcp = true\n";

TEST_P(EachAttachMode, MptcpClientsStayMptcpAndJoinAndPlainOnesConnect) {
  const net::Network network;
  network.server.sh("ip mptcp limits set subflows 4");
  network.client.sh(R"(ip mptcp limits set subflows 4
ip address add 198.18.0.3/24 dev cli0; ip mptcp endpoint add 198.18.0.3 subflow
ip address add 2001:db8::3/64 dev cli0 preferred_lft 0; ip mptcp endpoint add 2001:db8::3 subflow)");
  const net::Server server(network.server, "[::]:80", net::serve_echo, {.mptcp = true});
  const net::Daemon daemon(network.server, attach() + web(stateless_mptcp));
  for (const auto& to : web_addresses) {
    SCOPED_TRACE(to);
    const auto multipath = net::Socket::connect(network.client, to, {.mptcp = true});
    EXPECT_EQ(multipath.echo("ping"), "ping");
    EXPECT_TRUE(multipath.is_mptcp());
    EXPECT_TRUE(net::eventually([&] { return multipath.joined_subflows() == 1; }));
    EXPECT_TRUE(echoes(multipath));
    EXPECT_TRUE(echoes(net::Socket::connect(network.client, to)));
  }
  EXPECT_EQ(network.server.counter("MPTcpExtMPJoinAckRx"), 2);
  EXPECT_EQ(daemon.counter("kernel_join"), 2);
  EXPECT_EQ(daemon.counter("kernel_cookie"), 4);
  EXPECT_EQ(daemon.counter("mptcp_key_verified"), 2);
  EXPECT_EQ(network.server.sysctl("net.ipv4.tcp_syncookies"), "1");
}

TEST(KernelMptcp, BothEndsAgreeOnTheTermsWhateverTheListenersBuffer) {
  const net::Network network;
  network.server.set_sysctl("net.mptcp.checksum_enabled", "1");
  const net::Daemon daemon(network.server, web(stateless_mptcp));
  for (const int buffer : {0, 30'000, 1'000'000}) {
    SCOPED_TRACE(buffer);
    // A group of SO_REUSEPORT listeners keeps its overflow mark in another place.
    const net::Listener listener(
        network.server, web_v4,
        {.mptcp = true, .reuse_port = buffer == 0, .receive_buffer = buffer});
    // Until the daemon has marked this listener, the kernel answers for it.
    ASSERT_TRUE(net::eventually([&] {
      const std::uint64_t before = daemon.counter("kernel_cookie");
      const auto client = net::Socket::connect(network.client, web_v4, {.mptcp = true});
      const net::Socket accepted = listener.accept();
      client.send("ping");
      EXPECT_EQ(accepted.receive(4), "ping");
      EXPECT_TRUE(accepted.is_mptcp());
      const tcp_info ours = accepted.info();
      const tcp_info theirs = client.info();
      EXPECT_EQ(+ours.tcpi_rcv_wscale, +theirs.tcpi_snd_wscale);
      EXPECT_EQ(+ours.tcpi_snd_wscale, +theirs.tcpi_rcv_wscale);
      EXPECT_EQ(ours.tcpi_snd_mss, theirs.tcpi_snd_mss);
      EXPECT_NE(ours.tcpi_options & TCPI_OPT_SACK, 0);
      return daemon.counter("kernel_cookie") > before;
    }));
  }
  EXPECT_EQ(network.server.counter("MPTcpExtDataCsumErr"), 0);
}

TEST(KernelMptcp, FastOpenWorksTogetherWithMptcp) {
  SYNGATE_NEEDS(net::mptcp_fastopen_server);
  const net::Network network;
  const net::SocketOptions both{.fastopen = true, .mptcp = true};
  const net::Server server(network.server, web_v4, net::serve_echo, both);
  const net::Daemon daemon(network.server, web(stateless_mptcp + "fastopen = true\n"));
  for (const bool has_cookie : {false, true}) {
    const auto client = net::Socket::connect(network.client, web_v4, both);
    EXPECT_EQ(client.echo("ping"), "ping");
    EXPECT_EQ(client.used_fastopen(), has_cookie);
    EXPECT_TRUE(client.is_mptcp());
    EXPECT_TRUE(echoes(client));
  }
}

TEST(KernelMptcp, TheKernelAnswersWheneverAHandOffCouldNotSucceed) {
  const net::Network network;
  net::Daemon daemon(network.server, web(stateless_mptcp));
  EXPECT_EQ(network.server.sysctl("net.ipv4.tcp_timestamps"), "1");
  const auto connects = [&] {
    const auto client = net::Socket::connect(network.client, web_v4, {.mptcp = true});
    return client.echo("ping") == "ping" && client.is_mptcp();
  };

  // A stopped daemon mends nothing, so each obstacle stays for its connection.
  daemon.process().signal(SIGSTOP);
  const net::Server server(network.server, web_v4, net::serve_echo, {.mptcp = true});
  EXPECT_TRUE(connects()) << "with random timestamps";
  network.server.set_sysctl("net.ipv4.tcp_timestamps", "2");
  EXPECT_TRUE(connects()) << "without an overflow mark";
  network.server.set_sysctl("net.ipv4.tcp_syncookies", "0");
  EXPECT_TRUE(connects()) << "without SYN cookies";
  daemon.process().signal(SIGCONT);

  ASSERT_TRUE(daemon.guards_a_listener());
  EXPECT_TRUE(connects());
  EXPECT_EQ(daemon.counter("kernel_fallback"), 3);
  EXPECT_EQ(daemon.counter("kernel_cookie"), 1);
}

TEST(KernelMptcp, ASynWithBothAJoinAndAnOfferLeavesNoState) {
  const net::Network network;
  const net::Listener listener(network.server, web_v4, {.mptcp = true});
  const net::Daemon daemon(network.server, web(stateless_mptcp));
  ASSERT_TRUE(daemon.guards_a_listener());
  Tap tap(network);
  Peer(tap, {.mptcp = true, .join = true}).syn();
  EXPECT_EQ(daemon.counter("syn_cookie"), 1);
  EXPECT_EQ(network.server.sh("ss -Htn state syn-recv"), "");
}

}  // namespace
}  // namespace syngate::kernel_test
