// Linux clients through the gate's stateful and stateless handshakes.
#include <fmt/core.h>
#include <nlohmann/json.hpp>

#include "middlebox.hpp"
#include "net/scene.hpp"
#include "net/web.hpp"

namespace syngate::net {
namespace {

void expect_fastopen_and_mptcp(const ServerScene& scene, std::uint16_t port) {
  for (const char* address : {server_v4, server_v6}) {
    SCOPED_TRACE(endpoint(address, port));
    scene.net.client.sh("ip tcp_metrics flush");
    const std::string request = fmt::format("--tcp-fastopen http://{}/", endpoint(address, port));
    const auto before = scene.net.client.counter("TcpExtTCPFastOpenActive");
    EXPECT_EQ(scene.curl(request), Nginx::page);
    EXPECT_THAT(scene.net.client.sh("ip tcp_metrics show"), HasSubstr("fo_cookie"));
    EXPECT_EQ(scene.curl(request), Nginx::page);
    EXPECT_EQ(scene.net.client.counter("TcpExtTCPFastOpenActive"), before + 1);

    const auto socket = scene.connect(port, {.mptcp = true}, address);
    socket.send("GET / HTTP/1.1\r\nHost: test\r\n\r\n");
    EXPECT_THAT(socket.receive_some(), HasSubstr(Nginx::page));
    EXPECT_TRUE(socket.is_mptcp());
  }
}

TEST(Handshake, FastOpenAndMptcpReachNginxCalmAndUnderLoad) {
  const ServerScene scene(
      service(80, "127.0.0.1:8080", "fastopen = true\nmptcp = true\nsyn_rate_threshold = 500"));
  const Nginx nginx(scene.net.server);
  const auto stateless = [&] {
    return scene.daemon.json({"stats"})["services"]["p80"]["stateless"].get<bool>();
  };
  expect_fastopen_and_mptcp(scene, 80);
  EXPECT_EQ(scene.daemon.counter("syn_cookie"), 0U);

  Load load(scene.net, {.kind = LoadKind::mptcp_syn, .resets = true});
  ASSERT_TRUE(eventually(stateless));
  expect_fastopen_and_mptcp(scene, 80);
  load.stop();
  EXPECT_EQ(scene.daemon.counter("opened_cookie"), 4U);
  EXPECT_EQ(scene.daemon.counter("opened_fastopen"), 4U);
  EXPECT_EQ(scene.daemon.counter("mptcp_opened"), 4U);
  EXPECT_TRUE(eventually([&] { return !stateless(); }));
}

TEST(Handshake, ThePageSaysHowEachConnectionWasMade) {
  const ServerScene scene(in_both_modes("http", "fastopen = true\nmptcp = true") +
                          service(82, "http"));
  const auto answer = [](bool yes) { return yes ? "yes" : "no"; };
  EXPECT_THAT(http_get(scene.connect(80, {.fastopen = true})), HasSubstr("fastopen: no"));
  for (const std::uint16_t port : both_ports) {
    for (const bool fastopen : {false, true}) {
      for (const bool mptcp : {false, true}) {
        EXPECT_THAT(
            http_get(scene.connect(port, {.fastopen = fastopen, .mptcp = mptcp})),
            HasSubstr(fmt::format("fastopen: {}\nmptcp: {}\nstateless: {}\n", answer(fastopen),
                                  answer(mptcp), answer(port == stateless_port && !fastopen))));
      }
    }
  }
  EXPECT_THAT(http_get(scene.connect(82, {.fastopen = true, .mptcp = true})),
              HasSubstr("fastopen: no\nmptcp: no\nstateless: no\nuto: no\n"));
}

TEST(Handshake, ACookieKeepsWhatTheClientOffered) {
  const ServerScene scene(service(80, "echo", always_stateless), {.impaired = true});
  constexpr unsigned all = TCPI_OPT_TIMESTAMPS | TCPI_OPT_SACK | TCPI_OPT_WSCALE;
  for (const auto& [setting, option] :
       {std::pair{"net.ipv4.tcp_timestamps", TCPI_OPT_TIMESTAMPS},
        std::pair{"net.ipv4.tcp_sack", TCPI_OPT_SACK},
        std::pair{"net.ipv4.tcp_window_scaling", TCPI_OPT_WSCALE}}) {
    SCOPED_TRACE(setting);
    scene.net.client.set_sysctl(setting, "0");
    const auto socket = scene.connect(80);
    EXPECT_EQ(socket.info().tcpi_options & all, all & ~static_cast<unsigned>(option));
    EXPECT_TRUE(echoes(socket, 300'000));
    scene.net.client.set_sysctl(setting, "1");
  }
  for (const std::size_t mss : {536U, 1240U, 1412U, 1460U}) {
    scene.net.client.sh(fmt::format("ip route replace 198.18.0.0/24 dev cli0 advmss {}", mss));
    std::atomic<std::size_t> largest = 0;
    const Middlebox box(scene.net.link(), [&](const Packet& packet) {
      const std::size_t size = packet.options.size() + packet.payload.size();
      if (!packet.to_server() && size > largest) largest = size;
      return Fate::passed;
    });
    EXPECT_TRUE(echoes(scene.connect(80)));
    EXPECT_LE(largest, mss);
    EXPECT_GE(largest, mss * 95 / 100);
  }
}

TEST(Handshake, LosingTheFirstSegmentsLosesNoByte) {
  const ServerScene scene(in_both_modes("echo"), {.impaired = true});
  for (const std::uint16_t port : both_ports) {
    for (const std::string first : {"a", "ab", "abc"}) {
      const Middlebox box(scene.net.link(), lose_after_syn(2));
      const auto socket = scene.connect(port);
      socket.send(first);
      socket.send("-second");
      EXPECT_EQ(socket.receive(first.size() + 7), first + "-second");
      EXPECT_EQ(box.acted(), 2U);
    }
  }
  EXPECT_GE(scene.daemon.counter("bad_cookie"), 3U);
  EXPECT_EQ(scene.net.client.counter("TcpEstabResets"), 0U);
}

TEST(Handshake, ConnectsWhenTheThirdAckLacksItsTimestamps) {
  const ServerScene scene(in_both_modes("echo"), {.impaired = true});
  for (const std::uint16_t port : both_ports) {
    const Middlebox box(scene.net.link(), strip_if(8, [](const Packet& packet) {
                          return packet.to_server() && !packet.is_syn() && packet.payload.empty();
                        }));
    EXPECT_TRUE(echoes(scene.connect(port)));
    EXPECT_GT(box.acted(), 0U);
  }
}

TEST(Handshake, AServerThatSpeaksFirstWaitsForTheNextSegmentWhileStateless) {
  const ServerScene scene(in_both_modes("127.0.0.1:25", with_mptcp), {.impaired = true});
  const Server greeter(scene.net.server, "127.0.0.1:25", [](Socket& socket) {
    socket.send("220 ");
    serve_echo(socket);
  });
  for (const bool mptcp : {false, true}) {
    for (const std::uint16_t port : both_ports) {
      const auto direct = scene.connect(port, {.mptcp = mptcp});
      EXPECT_EQ(direct.receive(4), "220 ");
      EXPECT_TRUE(answers(direct));

      const Middlebox box(scene.net.link(), lose_after_syn(1));
      const auto unlucky = scene.connect(port, {.mptcp = mptcp});
      if (port == stateless_port) unlucky.send("!");
      EXPECT_EQ(unlucky.receive(4), "220 ");
      EXPECT_EQ(direct.is_mptcp(), mptcp);
      EXPECT_EQ(unlucky.is_mptcp(), mptcp);
    }
  }
}

TEST(Handshake, OnlyAllowedSourcesConnectAndOtherPortsStayTheKernels) {
  const ServerScene scene(
      service(80, "echo", "allow = ['198.18.0.0/24']\ndeny = ['198.18.0.3/32']"));
  scene.net.client.sh("ip address add 198.18.0.3/24 dev cli0");
  const Server other(scene.net.server, "[::]:22", serve_echo);
  EXPECT_TRUE(answers(scene.connect(80)));
  EXPECT_THROW(answers(scene.connect(80, {.source = second_client_v4, .timeout = 100ms})),
               sys::Error);
  EXPECT_THROW(answers(scene.connect(80, {.timeout = 100ms}, server_v6)), sys::Error);
  EXPECT_TRUE(scene.daemon.reaches("denied", 2));
  EXPECT_TRUE(echoes(scene.connect(22, {.source = second_client_v4})));
  EXPECT_TRUE(echoes(scene.connect(22, {}, server_v6)));
  EXPECT_EQ(scene.daemon.counter("echo_connections"), 1U);
}

TEST(Handshake, ASynRightBehindAResetFromTheSamePortIsNotLost) {
  const ServerScene scene(in_both_modes("echo"));
  for (const std::uint16_t port : both_ports) {
    for (int visit = 0; visit < 100; ++visit) {
      const Socket socket = scene.connect(port, {.source = "198.18.0.1:40000"});
      ASSERT_TRUE(answers(socket));
      ASSERT_EQ(socket.info().tcpi_total_retrans, 0U);
      socket.reset();
    }
  }
}

}  // namespace
}  // namespace syngate::net
