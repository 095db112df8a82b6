// Stateless handshakes that end in a TCP listener.
#include <thread>

#include "net/web.hpp"
#include "site.hpp"
#include "sys/error.hpp"
#include "sys/socket_address.hpp"

namespace syngate::kernel_test {
namespace {

INSTANTIATE_TEST_SUITE_P(Kernel, EachAttachMode, testing::Values("native", "generic", "tc"),
                         [](const auto& mode) { return std::string(mode.param); });

int connect_error(const net::Network& network, const std::string& to) {
  try {
    net::Socket::connect(network.client, to);
    return 0;
  } catch (const sys::Error& error) {
    return error.code();
  }
}

TEST_P(EachAttachMode, ListenersMayComeAndGoAndAClosedPortRefuses) {
  const net::Network network;
  const net::Daemon daemon(network.server, attach() + web(stateless));
  for (const auto& to : web_addresses) EXPECT_EQ(connect_error(network, to), ECONNREFUSED);
  EXPECT_EQ(daemon.counter("kernel_closed"), 2);
  {
    const net::Server dual_stack(network.server, "[::]:80", net::serve_echo);
    ASSERT_TRUE(daemon.guards_a_listener());
    for (const auto& to : web_addresses) {
      EXPECT_TRUE(echoes(net::Socket::connect(network.client, to))) << to;
    }
  }
  EXPECT_EQ(connect_error(network, web_v4), ECONNREFUSED);

  const net::Server first(network.server, web_v4, net::serve_echo, {.reuse_port = true});
  const net::Server second(network.server, web_v4, net::serve_echo, {.reuse_port = true});
  ASSERT_TRUE(net::eventually([&] { return daemon.guarded() == std::vector{web_v4}; }));
  for (int i = 0; i < 40; ++i) {
    ASSERT_EQ(net::Socket::connect(network.client, web_v4).echo("ping"), "ping");
  }
  EXPECT_GT(first.accepted(), 0);
  EXPECT_GT(second.accepted(), 0);
  EXPECT_EQ(connect_error(network, web_v6), ECONNREFUSED);
  EXPECT_EQ(daemon.counter("kernel_cookie"), 42);
  EXPECT_EQ(daemon.counter("kernel_syn"), 0);
}

struct Terms {
  Offer offer;
  unsigned mss;  ///< That the server then sends, timestamps not counted.
};

TEST_P(EachAttachMode, AListenerThatTakesLinuxsCookieGetsTheTermsThatItHolds) {
  const net::Network network;
  // Where a TCP listener takes no other cookie, it is the one to test.
  const net::Listener listener(network.server, "[::]:80",
                               {.mptcp = net::has(net::foreign_cookies)});
  const net::Daemon daemon(network.server, attach() + web(stateless));
  Tap tap(network);
  for (const auto& [offer, mss] : {
           Terms{{}, 1460},
           Terms{{.mss = 1240}, 536},
           Terms{{.mss = 1412, .sack = false}, 1300},
           Terms{{.mss = 8960, .scale = 14}, 1460},
           Terms{{.scale = 8, .timestamps = false}, 536},
           Terms{{.scale = std::nullopt}, 1460},
           Terms{{.priority_tags = 2}, 1460},
           Terms{{.ipv6 = true, .mss = 1440}, 1440},
           Terms{{.ipv6 = true, .mss = 1440, .timestamps = false}, 1220},
       }) {
    SCOPED_TRACE(testing::Message() << "MSS " << offer.mss << ", IPv6 " << offer.ipv6);
    Peer peer(tap, offer);
    const wire::Options agreed = peer.syn().options;
    peer.send();
    const tcp_info info = listener.accept().info();
    EXPECT_EQ(info.tcpi_snd_mss + (offer.timestamps ? 12 : 0), mss);
    EXPECT_EQ((info.tcpi_options & TCPI_OPT_SACK) != 0, offer.sack && offer.timestamps);
    EXPECT_EQ(agreed.window_scale.has_value(), offer.scale && offer.timestamps);
    EXPECT_EQ(+info.tcpi_snd_wscale, agreed.window_scale ? offer.scale.value() : 0);
    EXPECT_EQ(+info.tcpi_rcv_wscale, agreed.window_scale.value_or(0));
  }
}

TEST(KernelHandoff, BothEndsAgreeOnTheScaleWhateverShareOfTheBufferHoldsData) {
  const net::Network network;
  const net::Listener listener(network.server, web_v4, {.receive_buffer = 200'000});
  const net::Daemon daemon(network.server, web(stateless));
  Tap tap(network);
  for (const char* share : {"1", "2", "0", "-2", "-4"}) {
    network.server.set_sysctl("net.ipv4.tcp_adv_win_scale", share);
    Peer peer(tap, {});
    const wire::Options agreed = peer.syn().options;
    peer.send();
    EXPECT_EQ(+listener.accept().info().tcpi_rcv_wscale, agreed.window_scale.value()) << share;
  }
  EXPECT_EQ(daemon.counter("kernel_cookie"), 5);
}

TEST_P(EachAttachMode, TheListenerGetsTheTermsOfTheSyn) {
  SYNGATE_NEEDS(net::foreign_cookies);
  const net::Network network;
  const net::Listener listener(network.server, "[::]:80");
  const net::Daemon daemon(network.server, attach() + web(stateless));
  Tap tap(network);
  for (const auto& [offer, mss] : {
           Terms{{}, 1460},
           Terms{{.mss = 536}, 536},
           Terms{{.mss = 1240}, 1200},
           Terms{{.mss = 1412, .sack = false}, 1400},
           Terms{{.mss = 8960, .scale = 14}, 1460},
           Terms{{.scale = 8, .timestamps = false}, 1460},
           Terms{{.scale = std::nullopt}, 1460},
           Terms{{.priority_tags = 1}, 1460},
           Terms{{.priority_tags = 2}, 1460},
           Terms{{.ipv6 = true, .mss = 1440}, 1440},
           Terms{{.ipv6 = true, .mss = 1240, .scale = 0, .timestamps = false}, 1220},
       }) {
    SCOPED_TRACE(testing::Message() << "MSS " << offer.mss << ", IPv6 " << offer.ipv6);
    Peer peer(tap, offer);
    const wire::Options agreed = peer.syn().options;
    peer.send();
    const tcp_info info = listener.accept().info();
    EXPECT_EQ(info.tcpi_snd_mss + (offer.timestamps ? 12 : 0), mss);
    EXPECT_EQ((info.tcpi_options & TCPI_OPT_SACK) != 0, offer.sack);
    EXPECT_EQ((info.tcpi_options & TCPI_OPT_TIMESTAMPS) != 0, offer.timestamps);
    EXPECT_EQ(agreed.window_scale.has_value(), offer.scale.has_value());
    EXPECT_EQ(+info.tcpi_snd_wscale, offer.scale.value_or(0));
    EXPECT_EQ(+info.tcpi_rcv_wscale, agreed.window_scale.value_or(0));
  }

  Peer forgetful(tap, {});
  forgetful.syn();
  forgetful.send({.data = "no timestamps", .timestamps = false});
  EXPECT_EQ(listener.accept().receive_some(), "no timestamps");

  Peer distant(tap, {});
  const std::uint32_t first_stamp = distant.syn().options.timestamps->value;
  std::this_thread::sleep_for(50ms);  // The path's delay.
  distant.send({.data = "late"});
  EXPECT_GE(listener.accept().info().tcpi_rtt, 45'000);
  EXPECT_LT(distant.receive().options.timestamps->value - first_stamp, 60'000);
}

TEST_P(EachAttachMode, ClientsWithIpOptionsAndExtensionHeadersConnect) {
  const net::Network network;
  const net::Listener listener(network.server, "[::]:80");
  const net::Daemon daemon(network.server, attach() + web(stateless));
  for (const bool ipv6 : {false, true}) {
    const net::Socket client(sys::Fd(network.client.run([&] {
                               return ::socket(ipv6 ? AF_INET6 : AF_INET, SOCK_STREAM, 0);
                             })),
                             net::patience);
    const std::array<std::uint8_t, 8> no_operations{1, 1, 1, 1, 1, 1, 1, 1};
    const std::array<std::uint8_t, 8> padding{0, 0, 1, 4};
    ASSERT_EQ(ipv6 ? ::setsockopt(client.fd(), IPPROTO_IPV6, IPV6_DSTOPTS, padding.data(), 8)
                   : ::setsockopt(client.fd(), IPPROTO_IP, IP_OPTIONS, no_operations.data(), 8),
              0);
    const sys::SocketAddress to(*Endpoint::parse(web_addresses.at(ipv6)));
    ASSERT_EQ(::connect(client.fd(), to.get(), to.size()), 0);
    client.send("ping");
    EXPECT_EQ(listener.accept().receive(4), "ping");
  }
  EXPECT_EQ(daemon.counter("kernel_cookie"), 2);
}

TEST(KernelHandoff, OnlyAValidCookieAtTheExactStartOpensAndNoFailureIsReset) {
  const net::Network network;
  const net::Listener tcp(network.server, "[::]:80");
  const net::Listener mptcp(network.server, "[::]:81", {.mptcp = true});
  const net::Daemon daemon(network.server, on_two_ports);
  Tap tap(network);
  std::uint64_t refused = 0;
  for (unsigned variant = 0; variant < 64; ++variant) {
    const net::Listener& listener = (variant & 1) != 0 ? mptcp : tcp;
    const Offer offer{.ipv6 = (variant & 2) != 0,
                      .port = static_cast<std::uint16_t>(80 + (variant & 1)),
                      .mss = std::array<std::uint16_t, 4>{1220, 1420, 1440, 8940}[variant >> 4],
                      .timestamps = (variant & 4) != 0,
                      .mptcp = (variant & 8) != 0};
    SCOPED_TRACE(variant);
    Peer peer(tap, offer);
    peer.syn();
    for (const int offset : {1, 2, 3, 4, -1}) peer.send({.offset = offset, .data = "late"});
    peer.send({.ack_error = 0x4000});
    peer.send({.port_error = 0x8000});
    peer.send({.address_error = 2});
    peer.send({.flags = wire::rst | wire::ack});
    peer.send({.flags = wire::syn | wire::ack});
    refused += 8;
    peer.send({.data = "first"});
    const net::Socket accepted = listener.accept();
    ASSERT_EQ(accepted.receive_some(), "first");
    EXPECT_LE(accepted.info().tcpi_snd_mss, offer.mss);
    EXPECT_FALSE(has_connection(listener));
    EXPECT_EQ(peer.receive().flags, wire::ack);
  }
  EXPECT_EQ(daemon.counter("bad_cookie"), refused);
  EXPECT_EQ(daemon.counter("kernel_cookie"), 64);

  Peer closing(tap, {});
  closing.syn();
  closing.send({.flags = wire::fin | wire::ack});
  EXPECT_EQ(tcp.accept().receive_all(), "");

  Peer forger(tap, {.port = 81, .mptcp = true});
  forger.syn();
  forger.send({.key_error = 1});
  EXPECT_TRUE(daemon.reaches("bad_mptcp_key"));
  EXPECT_FALSE(has_connection(mptcp));
}

TEST(KernelHandoff, AValidCookieDoesNotOpenForADeniedSource) {
  const net::Network network;
  const net::Listener listener(network.server, web_v4);
  net::Daemon daemon(network.server, web(stateless));
  const auto open = net::Socket::connect(network.client, web_v4);
  const net::Socket accepted = listener.accept();
  Tap tap(network);
  Peer peer(tap, {});
  peer.syn();
  daemon.configure(web(stateless + "deny = ['0.0.0.0/0']\n"));
  daemon.must({"reload"});
  peer.send({.data = "guessed"});
  open.send("still");
  EXPECT_EQ(accepted.receive(5), "still");
  EXPECT_FALSE(has_connection(listener));
  EXPECT_EQ(daemon.counter("denied"), 1);
}

TEST(KernelHandoff, LinuxsOwnCookieDoesNotOpenForADeniedSourceWhileCalm) {
  const net::Network network;
  const net::Listener listener(network.server, web_v4, {.mptcp = true});
  const auto open = net::Socket::connect(network.client, web_v4);
  const net::Socket accepted = listener.accept();
  network.server.set_sysctl("net.ipv4.tcp_syncookies", "2");
  Tap tap(network);
  Peer peer(tap, {.timestamps = false});
  peer.syn();
  const net::Daemon daemon(network.server, web("deny = ['0.0.0.0/0']\n"));
  peer.send({.data = "guessed"});
  open.send("still");
  EXPECT_EQ(accepted.receive(5), "still");
  EXPECT_FALSE(has_connection(listener));
  EXPECT_EQ(daemon.counter("denied"), 1);
}

TEST(KernelHandoff, TheListenersOwnMssLimitsWhatItSends) {
  const net::Network network;
  const net::Listener tcp(network.server, "[::]:80");
  const net::Listener mptcp(network.server, "[::]:81", {.mptcp = true});
  const net::Daemon daemon(network.server, on_two_ports);
  Tap tap(network);
  for (const Offer& offer : {Offer{}, Offer{.port = 81}}) {
    if (offer.port == 81) SYNGATE_NEEDS(net::mptcp_maxseg);
    const net::Listener& listener = offer.port == 80 ? tcp : mptcp;
    const int limit = 1300;
    sys::check(::setsockopt(listener.fd(), IPPROTO_TCP, TCP_MAXSEG, &limit, sizeof limit),
               "set the MSS");
    Peer peer(tap, offer);
    EXPECT_EQ(peer.syn().options.mss, limit);
    peer.send();
    EXPECT_LE(listener.accept().info().tcpi_snd_mss + 12, limit);
  }
}

TEST(KernelHandoff, APortInTimeWaitIsReusedAndAFullListenerMakesClientsWait) {
  const net::Network network;
  const net::Listener listener(network.server, web_v4);
  const net::Daemon daemon(network.server, web(stateless));
  for (int i = 0; i < 2; ++i) {
    const auto client = net::Socket::connect(network.client, web_v4, {.source = "198.18.0.1:999"});
    listener.accept().send("bye");
    EXPECT_EQ(client.receive_all(), "bye");
    client.shutdown();
    ASSERT_TRUE(net::eventually([&] { return network.client.sh("ss -Htan").empty(); }));
  }
  EXPECT_EQ(daemon.counter("kernel_known_flow"), 1);

  Tap tap(network);
  Peer waiting(tap, {});
  waiting.syn();
  sys::check(::listen(listener.fd(), 0), "shorten the accept queue");
  const auto filler = net::Socket::connect(network.client, web_v4);
  ASSERT_TRUE(net::eventually([&] { return has_connection(listener); }));
  waiting.send({.data = "again"});
  EXPECT_TRUE(daemon.reaches("kernel_busy"));
  static_cast<void>(listener.accept());
  EXPECT_TRUE(waiting.heard_nothing_more());
  waiting.send({.data = "again"});
  EXPECT_EQ(listener.accept().receive_some(), "again");
}

TEST(KernelHandoff, NginxReloadsBehindAStatefulFirewall) {
  const net::Network network;
  network.server.sh(R"(nft -f - <<END
table inet filter {
  chain input {
    type filter hook input priority filter; policy drop;
    ct state established,related accept
    ct state invalid counter drop
    meta l4proto ipv6-icmp accept
    tcp dport 80 ct state new accept
  }
}
END)");
  network.server.set_sysctl("net.netfilter.nf_conntrack_tcp_loose", "0");
  net::Daemon daemon(network.server, web(stateless));
  net::Nginx nginx(network.server,
                   {.server = "listen 80 reuseport; listen [::]:80 reuseport;", .workers = 2});
  const std::string large = net::pattern(2'000'000);
  nginx.publish("large", large);
  ASSERT_TRUE(daemon.guards_a_listener());
  for (int round = 0; round < 3; ++round) {
    for (const auto& to : web_addresses) {
      const auto reply = net::http_get(net::Socket::connect(network.client, to), "/files/large");
      EXPECT_TRUE(reply.ends_with(large)) << to;
    }
    nginx.process().signal(SIGHUP);
  }
  EXPECT_EQ(daemon.counter("kernel_cookie"), 6);
  EXPECT_THAT(daemon.log(), HasSubstr("set net.netfilter.nf_conntrack_tcp_loose from 0 to 1"));
  daemon.stop();
  EXPECT_EQ(network.server.sysctl("net.netfilter.nf_conntrack_tcp_loose"), "0");
}

TEST(KernelHandoff, DoctorNamesTheRulesThatAStatelessHandshakeCannotPass) {
  const net::Network network;
  network.server.sh(R"(nft -f - <<END
table ip host {
  chain usual { ct state established accept; tcp flags syn counter; tcp dport 80 accept; }
  chain strict { tcp flags != syn ct state new drop; }
  chain published { tcp dport 80 dnat to 198.18.0.9; }
  chain elsewhere { tcp dport 8080 redirect to :22; }
  chain input { type filter hook input priority 0; jump usual; jump strict; }
  chain early { type nat hook prerouting priority 0; jump elsewhere; jump published; }
}
END)");
  const net::Daemon daemon(
      network.server, web() + "[[service]]\nname = 'tls'\nlisten = ':443'\nbackend = 'kernel'\n",
      {.start = false});
  const std::string advice = daemon.cli({"doctor"}).out;
  EXPECT_THAT(advice, HasSubstr("chain host strict tests the TCP flags"));
  EXPECT_THAT(advice, HasSubstr("chain host published sends port 80 elsewhere"));
  EXPECT_THAT(advice, Not(testing::AnyOf(HasSubstr("host usual"), HasSubstr("host elsewhere"))));
  EXPECT_THAT(advice, HasSubstr("web: nothing listens"));
}

TEST(KernelHandoff, TheKernelsOwnCookiesStillOpenOnceTheGateIsStateless) {
  const net::Network network;
  network.server.set_sysctl("net.ipv4.tcp_syncookies", "2");
  const net::Listener listener(network.server, web_v4);
  net::Daemon daemon(network.server, web());
  Tap tap(network);
  Peer early(tap, {});
  early.syn();
  EXPECT_EQ(network.server.counter("TcpExtSyncookiesSent"), 1);

  daemon.configure(web(stateless));
  daemon.must({"reload"});
  early.send({.offset = 1, .data = "irst"});
  early.send({.data = "first"});
  EXPECT_EQ(listener.accept().receive_some(), "first");
  EXPECT_EQ(daemon.counter("kernel_own_cookie"), 1);
}

TEST(KernelHandoff, AClientMayConnectAgainFromTheSamePortAtOnce) {
  const net::Network network;
  const net::Listener listener(network.server, web_v4);
  const net::Daemon daemon(network.server, web(stateless));
  for (int visit = 0; visit < 300; ++visit) {
    const auto client =
        net::Socket::connect(network.client, web_v4, {.source = "198.18.0.1:40000"});
    client.send("x");
    const net::Socket accepted = listener.accept();
    ASSERT_EQ(accepted.receive(1), "x");
    client.reset();
  }
  EXPECT_EQ(network.server.counter("TcpOutRsts"), 0);
}

}  // namespace
}  // namespace syngate::kernel_test
