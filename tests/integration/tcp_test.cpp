// The engine's TCP against Linux's, over paths that lose, delay, mark and limit.
#include <fmt/core.h>
#include <netinet/in.h>
#include <nlohmann/json.hpp>

#include "middlebox.hpp"
#include "net/capture.hpp"
#include "net/scene.hpp"
#include "net/web.hpp"

namespace syngate::net {
namespace {

constexpr Impairment bad_path{
    .loss = 0.02, .delay = 2ms, .reorder = 0.02, .duplicate = 0.01, .corrupt = 0.01};

TEST(Tcp, EveryByteSurvivesABadPath) {
  const ServerScene scene(in_both_modes("echo", with_mptcp), {.queues = 2, .impaired = true});
  for (const bool mptcp : {false, true}) {
    for (const char* address : {server_v4, server_v6}) {
      scene.net.link().impair({});
      const auto socket =
          scene.connect(mptcp ? stateful_port : stateless_port, {.mptcp = mptcp}, address);
      EXPECT_TRUE(answers(socket));
      scene.net.link().impair(bad_path);
      EXPECT_TRUE(echoes(socket, 500'000)) << address << (mptcp ? " MPTCP" : " TCP");
    }
  }
  EXPECT_GT(scene.daemon.counter("drop_checksum"), 0U);
  EXPECT_GT(scene.daemon.counter("recoveries"), 0U);
  scene.net.link().impair({});
  EXPECT_TRUE(settles(scene.daemon, "/usage/connections", 0));
  EXPECT_TRUE(settles(scene.daemon, "/usage/buffer_bytes", 0));
}

TEST(Tcp, CurlDownloadsFromNginxWithTlsOverABadPath) {
  const ServerScene scene(service(443, "127.0.0.1:8443", with_fastopen), {.impaired = true});
  const Nginx nginx(scene.net.server, {"listen 127.0.0.1:8443 ssl http2;"});
  const std::string file = pattern(600'000);
  nginx.publish("file", file);
  scene.net.link().impair(bad_path);
  for (const char* how : {"--http1.1 https://198.18.0.2", "--http2 https://[2001:db8::2]"}) {
    EXPECT_TRUE(scene.curl(fmt::format("--cacert {} {}/files/file", nginx.certificate(), how)) ==
                file)
        << how;
  }
  EXPECT_GT(scene.net.link().lost(), 0U);
}

TEST(Tcp, Iperf3RunsBothWaysOverALossyPath) {
  const ServerScene scene(service(5201, "127.0.0.1:5202"), {.impaired = true});
  const Process server(scene.net.server, {"iperf3", "--server", "--bind", "127.0.0.1", "--port",
                                          "5202", "--forceflush"});
  ASSERT_TRUE(eventually([&] { return server.out().find("listening") != std::string::npos; }));
  scene.net.link().impair({.loss = 0.01, .delay = 2ms, .bits_per_second = 20'000'000});
  const auto result = nlohmann::json::parse(
      scene.net.client.sh("iperf3 --client 198.18.0.2 --bidir --time 1 --length 8K --json"));
  EXPECT_FALSE(result.contains("error")) << result["error"];
  EXPECT_GT(result["end"]["sum_received"]["bytes"], 0);
  EXPECT_GT(result["end"]["sum_received_bidir_reverse"]["bytes"], 0);
}

TEST(Tcp, FollowsARoutersPathMtu) {
  const ServerScene scene(service(80, "echo"));
  const Namespace& router = scene.net.client;
  const Namespace far;
  add_veth({router, "down0"}, {far, "far0"});
  router.set_sysctl("net.ipv4.ip_forward", "1");
  router.set_sysctl("net.ipv6.conf.all.forwarding", "1");
  router.sh(
      R"(ip address add 198.18.1.1/24 dev down0; ip address add 2001:db8:2::1/64 dev down0 nodad
               ip route add 198.18.1.2 dev down0 mtu lock 1300
               ip route add 2001:db8:2::2 dev down0 mtu lock 1300)");
  far.sh(R"(ip address add 198.18.1.2/24 dev far0; ip address add 2001:db8:2::2/64 dev far0 nodad
            ip route add 198.18.0.0/24 via 198.18.1.1
            ip route add 2001:db8::/64 via 2001:db8:2::1)");
  scene.net.server.sh(R"(ip route add 198.18.1.0/24 via 198.18.0.1
                         ip route add 2001:db8:2::/64 via 2001:db8::1)");
  // A router solicits neighbours from its link-local address, which the kernel adds in its own
  // time.
  ASSERT_TRUE(eventually(
      [&] { return router.sh("ip -6 -o address show scope link -tentative | wc -l") == "2\n"; }));
  for (const char* address : {server_v4, server_v6}) {
    EXPECT_TRUE(echoes(Socket::connect(far, endpoint(address, 80)), 200'000)) << address;
  }
  EXPECT_EQ(scene.daemon.counter("path_mtu_lowered"), 2U);
  EXPECT_EQ(scene.daemon.counter("path_mtu_black_holes"), 0U);
}

TEST(Tcp, FindsItsWayThroughABlackHole) {
  const ServerScene scene(service(80, "echo"), {.impaired = true});
  const Middlebox box(scene.net.link(), drop_if([](const Packet& packet) {
                        return !packet.to_server() && packet.payload.size() > 1300;
                      }));
  EXPECT_TRUE(echoes(scene.connect(80), 100'000));
  EXPECT_GT(scene.daemon.counter("path_mtu_black_holes"), 0U);
}

TEST(Tcp, EcnMarksSlowBothSenders) {
  const ServerScene scene(service(80, "echo"), {.impaired = true});
  scene.net.client.set_sysctl("net.ipv4.tcp_ecn", "1");
  const Middlebox box(scene.net.link(), [count = 0](Packet& packet) mutable {
    if (packet.tcp.ecn == wire::EcnField::not_capable || ++count % 23 != 0) return Fate::passed;
    packet.tcp.ecn = wire::EcnField::congested;
    return Fate::changed;
  });
  const auto socket = scene.connect(80);
  EXPECT_NE(socket.info().tcpi_options & TCPI_OPT_ECN, 0);
  EXPECT_TRUE(echoes(socket, 1'000'000));
  EXPECT_GT(scene.daemon.counter("ecn_reductions"), 0U);
  EXPECT_GT(scene.net.client.counter("TcpExtTCPDeliveredCE"), 0U);
}

TEST(Tcp, ProbesAZeroWindowAndKeepsAnIdleConnectionAlive) {
  const ServerScene scene(service(80, "127.0.0.1:8080") + service(81, "echo", "keepalive = '1s'"));
  const Server source(scene.net.server, "127.0.0.1:8080",
                      [](const Socket& socket) { send_pattern(socket, 1'000'000); });
  const auto idle = scene.connect(81);
  const auto slow = scene.connect(80, {.receive_buffer = 8192});
  EXPECT_TRUE(scene.daemon.reaches("window_probes"));
  EXPECT_EQ(receive_pattern(slow), whole(1'000'000));
  EXPECT_TRUE(scene.daemon.reaches("keepalive_probes"));
  EXPECT_TRUE(answers(idle));
}

TEST(Tcp, AClientMayReuseItsPortDuringTimeWait) {
  const ServerScene scene(in_both_modes("http"));
  for (const std::uint16_t port : both_ports) {
    for (int visit = 0; visit < 3; ++visit) {
      EXPECT_THAT(http_get(scene.connect(port, {.source = "198.18.0.1:5000"})),
                  HasSubstr("200 OK"));
      ASSERT_TRUE(eventually([&] { return scene.net.client.sh("ss -Htan").empty(); }));
    }
  }
  EXPECT_EQ(scene.daemon.counter("time_wait_reused"), 4U);
  EXPECT_EQ(scene.net.client.counter("TcpOutRsts"), 0U);
}

TEST(Tcp, ABlindResetGetsAChallengeAndEndsNothing) {
  const ServerScene scene(service(80, "echo"), {.impaired = true});
  Link& link = scene.net.link();
  const auto socket = scene.connect(80);
  EXPECT_TRUE(answers(socket));
  const Middlebox box(link, [&](const Packet& packet) {
    if (!packet.is_client_data()) return Fate::passed;
    Packet reset = packet.part(0, 0);
    reset.tcp.flags = wire::rst;
    reset.tcp.seq = reset.tcp.seq + 1000;
    link.inject(Direction::to_server, reset.frame());
    return Fate::passed;
  });
  EXPECT_TRUE(answers(socket));
  EXPECT_GT(scene.daemon.counter("challenge_acks"), 0U);
}

TEST(Tcp, TheHopLimitAndCodepointOfTheFileAreOnEverySegment) {
  const ServerScene scene(in_both_modes("echo", "hop_limit = 200\ndscp = 46\n"));
  Capture capture(scene.net.client_end());
  for (const std::uint16_t port : both_ports) EXPECT_TRUE(echoes(scene.connect(port)));
  EXPECT_THAT(capture.decode("tcp and src host 198.18.0.2"), HasSubstr("tos 0xb8, ttl 200"));
  EXPECT_EQ(
      capture.decode("tcp and src host 198.18.0.2 and (ip[8] != 200 or ip[1] & 0xfc != 0xb8)"), "");
}

}  // namespace
}  // namespace syngate::net
