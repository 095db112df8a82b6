// The test bed itself, between two Linux hosts: its checks must be able to fail.
#include <gmock/gmock.h>
#include <sys/socket.h>

#include "net/capture.hpp"
#include "net/features.hpp"
#include "net/load.hpp"
#include "net/transfer.hpp"
#include "net/web.hpp"

namespace syngate::net {
namespace {

using namespace std::chrono_literals;
using testing::HasSubstr;

TEST(Bed, TellsFastOpenAndMptcpFromPlainTcp) {
  SYNGATE_NEEDS(mptcp_fastopen_server);
  const Network net({.queues = 2});
  const SocketOptions both{.fastopen = true, .mptcp = true};
  const Server server(net.server, "[::]:7", serve_echo, both);
  for (const bool has_cookie : {false, true}) {
    const auto socket = Socket::connect(net.client, endpoint(server_v6, 7), both);
    EXPECT_EQ(echo_pattern(socket, 100'000), whole(100'000));
    EXPECT_EQ(socket.used_fastopen(), has_cookie);
    EXPECT_TRUE(socket.is_mptcp());
  }
  EXPECT_EQ(net.server.counter("TcpExtTCPFastOpenPassive"), 1U);
  const Server plain(net.server, "0.0.0.0:8", serve_echo);
  EXPECT_FALSE(Socket::connect(net.client, endpoint(server_v4, 8), {.mptcp = true}).is_mptcp());
}

TEST(Bed, TellsAMissingByteAndAResetFromAWholeStream) {
  const Network net;
  const Listener listener(net.server, "0.0.0.0:7");
  const auto shifted = Socket::connect(net.client, endpoint(server_v4, 7));
  listener.accept().send(pattern(100) + pattern(100, 101));
  EXPECT_EQ(receive_pattern(shifted), (Transfer{100, Ending::wrong_byte}));

  const Server resets(net.server, "0.0.0.0:8",
                      [](Socket& socket) {
                        static_cast<void>(socket.receive(1));
                        socket.reset();
                      },
                      {.mptcp = true});
  for (const bool mptcp : {false, true}) {
    const auto cut = Socket::connect(net.client, endpoint(server_v4, 8), {.mptcp = mptcp});
    cut.send("x");
    EXPECT_EQ(receive_pattern(cut), (Transfer{0, Ending::reset}));
  }
}

TEST(Bed, LinkDelaysLosesAndCuts) {
  const Network net({.impaired = true});
  const Server server(net.server, "0.0.0.0:7", serve_echo);
  const auto socket = Socket::connect(net.client, endpoint(server_v4, 7));
  net.link().impair({.loss = 0.02, .delay = 1ms, .corrupt = 0.02});
  EXPECT_EQ(echo_pattern(socket, 400'000), whole(400'000));
  EXPECT_GT(net.link().lost(), 0U);
  EXPECT_GT(net.server.counter("TcpInCsumErrors"), 0U);
  net.link().cut(client_v4);
  EXPECT_THROW(Socket::connect(net.client, endpoint(server_v4, 7), {.timeout = 100ms}), sys::Error);
}

TEST(Bed, LinuxAcceptsTheLoadsFrames) {
  SYNGATE_NEEDS(mptcp_fastopen_server);
  const Network net;
  const Listener listener(net.server, "[::]:80", {.fastopen = true, .mptcp = true});
  for (const bool ipv6 : {false, true}) {
    EXPECT_EQ(Load(net, {.kind = LoadKind::mptcp_syn, .ipv6 = ipv6, .count = 50}).wait(), 50U);
    LoadOptions valid{.kind = LoadKind::fastopen_syn, .ipv6 = ipv6, .count = 5, .sources = 1};
    valid.resets = true;
    valid.cookie = fetch_cookie(net, valid);
    valid.payload = "odd";
    Load(net, valid).wait();
  }
  EXPECT_TRUE(eventually([&] { return net.server.counter("TcpExtTCPFastOpenPassive") >= 8; }));
  EXPECT_EQ(net.server.counter("MPTcpExtMPCapableSYNRX"), 100U);
  EXPECT_EQ(net.server.counter("TcpInCsumErrors"), 0U);
}

TEST(Bed, LoadRefusesANamespaceThatNoTestMade) {
  const Network net;
  EXPECT_NO_THROW(net.client.run(Namespace::current));
  EXPECT_THROW(Load(net.server_end(), net.client_end().mac(), {}), sys::Error);
  net.client.sh("ip route add default via 198.18.0.2");
  EXPECT_THROW(net.client.run(Namespace::current), sys::Error);
  net.server.sh("ip link set lo alias other");
  EXPECT_THROW(net.server.run(Namespace::current), sys::Error);
}

TEST(Bed, HaproxyReachesNginx) {
  const Network net;
  const Nginx nginx(net.server, {.workers = 1});
  const Haproxy haproxy(net.server, ":80", "127.0.0.1:8080", {.own_sysfs = true});
  EXPECT_THAT(http_get(Socket::connect(net.client, endpoint(server_v4, 80))),
              HasSubstr(Nginx::page));
}

}  // namespace
}  // namespace syngate::net
