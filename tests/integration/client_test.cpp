// The engine's client against Linux servers, judged by their kernel's counters.
#include "middlebox.hpp"
#include "net/scene.hpp"

namespace syngate::net {
namespace {

/// A forward waits only 10 ms for first bytes, which a busy machine may miss, so this tries again.
bool sends_data_in_a_syn(const ClientScene& scene, std::uint16_t port) {
  const auto before = scene.net.server.counter("TcpExtTCPFastOpenPassive");
  return eventually([&] {
    EXPECT_TRUE(echoes(scene.connect(port), 20'000));
    return scene.net.server.counter("TcpExtTCPFastOpenPassive") > before;
  });
}

TEST(Client, ACookieIsFetchedOnceAndOutlivesARestartButNotAFlush) {
  ClientScene scene(forward(9004, "198.18.0.2:7", with_fastopen) +
                    forward(9006, "[2001:db8::2]:7", with_fastopen));
  const Server server(scene.net.server, "[::]:7", serve_echo, {.fastopen = true});
  const auto expect_requests = [&](std::uint64_t total) {
    EXPECT_TRUE(sends_data_in_a_syn(scene, 9004));
    EXPECT_TRUE(sends_data_in_a_syn(scene, 9006));
    EXPECT_EQ(scene.net.server.counter("TcpExtTCPFastOpenCookieReqd"), total);
  };
  expect_requests(2);
  EXPECT_THAT(scene.daemon.must({"cache", "list"}),
              testing::AllOf(HasSubstr(server_v4), HasSubstr(server_v6)));
  scene.daemon.stop();
  scene.daemon.start();
  expect_requests(2);
  scene.daemon.must({"cache", "flush"});
  expect_requests(4);
  EXPECT_EQ(scene.net.server.counter("TcpExtTCPFastOpenPassiveFail"), 0U);
  EXPECT_EQ(scene.net.client.counter("TcpOutRsts"), 0U);
}

TEST(Client, DataThatTheServerRefusedIsSentAgainAndArrivesOnce) {
  const ClientScene scene(forward(9000, "198.18.0.2:7", with_fastopen));
  const Server server(scene.net.server, "0.0.0.0:7", serve_echo, {.fastopen = true});
  ASSERT_TRUE(sends_data_in_a_syn(scene, 9000));
  scene.net.server.set_sysctl("net.ipv4.tcp_fastopen_key", "00000001-00000002-00000003-00000004");
  EXPECT_TRUE(sends_data_in_a_syn(scene, 9000));
  EXPECT_EQ(scene.net.server.counter("TcpExtTCPFastOpenPassiveFail"), 1U);
}

TEST(Client, BehindABoxThatDropsFastOpenSynsOnlyTheFirstConnectionWaits) {
  const ClientScene scene(forward(9000, "198.18.0.2:7", with_fastopen));
  const Server server(scene.net.server, "0.0.0.0:7", serve_echo, {.fastopen = true});
  ASSERT_TRUE(sends_data_in_a_syn(scene, 9000));
  const Middlebox box(scene.net.link(), drop_if([](const Packet& packet) {
                        return packet.is_syn() &&
                               (packet.tcp.options.fastopen || !packet.payload.empty());
                      }));
  for (int connection = 0; connection < 4; ++connection) EXPECT_TRUE(echoes(scene.connect(9000)));
  EXPECT_EQ(box.acted(), 1U);
  EXPECT_EQ(scene.daemon.counter("fastopen_blocked"), 3U);
}

TEST(Client, LosesNoByteToLinuxsSynCookiesWhenItsFirstSegmentsAreLost) {
  const ClientScene scene(forward(9000, "198.18.0.2:7") +
                          forward(9001, "198.18.0.2:7", with_mptcp));
  scene.net.server.set_sysctl("net.ipv4.tcp_syncookies", "2");
  const Server server(scene.net.server, "0.0.0.0:7", serve_echo, {.mptcp = true});
  scene.net.link().impair({.delay = 10ms});
  for (const std::uint16_t port : std::array<std::uint16_t, 2>{9000, 9001}) {
    {
      const Middlebox box(scene.net.link(), lose_after_syn(1));
      EXPECT_TRUE(echoes(scene.connect(port))) << port;
    }
    for (const std::size_t size : {1U, 2U, 3U}) {
      const Middlebox box(scene.net.link(), lose_after_syn(2));
      const Socket socket = scene.connect(port);
      socket.send(pattern(size));
      ASSERT_TRUE(eventually([&] { return box.acted() == 2; }));
      socket.send(pattern(1000, size));
      socket.shutdown();
      EXPECT_EQ(receive_pattern(socket), whole(size + 1000)) << port;
    }
  }
}

TEST(Client, FastOpenMptcpAndUtoWorkTogether) {
  SYNGATE_NEEDS(mptcp_fastopen_server);
  const ClientScene scene(
      forward(9000, "198.18.0.2:7", "fastopen = true\nmptcp = true\nuto = { advertise = '5m' }"));
  const Server server(scene.net.server, "0.0.0.0:7", serve_echo, {.fastopen = true, .mptcp = true});
  EXPECT_TRUE(sends_data_in_a_syn(scene, 9000));
  EXPECT_EQ(scene.net.server.counter("MPTcpExtMPCapableACKRX"), server.accepted());
  EXPECT_EQ(scene.daemon.counter("mptcp_fallback"), 0U);
  EXPECT_GE(scene.daemon.counter("uto_sent"), server.accepted());
}

TEST(Client, ARefusedOrUnreachableServerResetsTheLocalProgram) {
  const ClientScene scene(forward(9000, "198.18.0.2:7") + forward(9001, "198.18.9.9:7") +
                          forward(9002, "198.18.0.2:8"));
  scene.net.server.sh(
      "nft 'table inet t { chain c { type filter hook input priority 0; tcp dport 8 reject; }; }'");
  for (std::uint16_t port = 9000; port <= 9002; ++port) {
    const auto attempt = [&] { static_cast<void>(scene.connect(port).receive_all()); };
    EXPECT_THAT(attempt,
                testing::Throws<sys::Error>(testing::Property(&sys::Error::code, ECONNRESET)))
        << port;
  }
  EXPECT_GE(scene.daemon.counter("forward_refused"), 1U);
  EXPECT_GE(scene.daemon.counter("forward_unreachable"), 1U);
}

TEST(Client, ConnectCarriesAStreamOverALossyPath) {
  const ClientScene scene(forward(9000, "198.18.0.2:7"));
  const Server server(scene.net.server, "[::]:7", serve_echo, {.mptcp = true});
  scene.net.link().impair({.loss = 0.02, .delay = 2ms, .reorder = 0.02, .seed = 5});
  const std::string input = pattern(400'000);
  const Outcome outcome = scene.daemon.cli({"connect", "[2001:db8::2]:7", "--mptcp"}, input);
  EXPECT_EQ(outcome.status, 0) << outcome.err;
  EXPECT_TRUE(outcome.out == input);
  EXPECT_GE(scene.net.server.counter("MPTcpExtMPCapableSYNRX"), 1U);
  EXPECT_EQ(scene.daemon.cli({"connect", "198.18.0.2:8"}).status, 1);
}

TEST(Client, TakesAnEarlyMptcpReplyFromAnotherSyngate) {
  const std::string both = "fastopen = true\nmptcp = true\n";
  const ClientScene scene(forward(9000, "198.18.0.2:80", both));
  const Daemon server(scene.net.server,
                      service(80, "echo", both + always_stateless + "mptcp_early_reply = true"));
  EXPECT_TRUE(echoes(scene.connect(9000)));
  std::optional<Socket> socket;
  {
    // After a SYN with data, the server hears nothing more from that client port.
    const Middlebox box(scene.net.link(), drop_if([port = 0](const Packet& packet) mutable {
                          if (packet.is_syn() && packet.is_client_data())
                            port = packet.tcp.flow.remote.port;
                          return !packet.is_syn() && packet.tcp.flow.remote.port == port;
                        }));
    ASSERT_TRUE(eventually([&] {
      EXPECT_TRUE(answers(socket.emplace(scene.connect(9000))));
      return server.counter("opened_fastopen") > 0;
    }));
  }
  EXPECT_TRUE(echoes(*socket));
  EXPECT_EQ(server.counter("mptcp_fallback") + scene.daemon.counter("mptcp_fallback"), 0U);
}

}  // namespace
}  // namespace syngate::net
