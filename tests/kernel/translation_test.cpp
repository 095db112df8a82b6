// NAT, redirects and bridges behind the gate. VLANs and VRFs are in tests/guest/cases/stacks.sh.
#include <fmt/core.h>

#include "net/load.hpp"
#include "obstacles.hpp"

namespace syngate::kernel_test {
namespace {

/// The server forwards to a container at 10.0.0.2 and fd00::2, and a process holds its port 80.
struct ContainerHost {
  ContainerHost() {
    net::add_veth({network.server, "docker0"}, {container, "eth0"});
    network.server.sh(
        "ip addr add 10.0.0.1/24 dev docker0; ip addr add fd00::1/64 dev docker0 nodad");
    container.sh(
        "ip addr add 10.0.0.2/24 dev eth0; ip addr add fd00::2/64 dev eth0 nodad\n"
        "ip route add 198.18.0.0/15 via 10.0.0.1; ip route add 2001:db8::/32 via fd00::1");
    network.server.set_sysctl("net.ipv4.ip_forward", "1");
    network.server.set_sysctl("net.ipv6.conf.all.forwarding", "1");
  }

  void add_rules(const std::string& kind, const std::string& rules) const {
    network.server.sh(
        fmt::format("nft -f - <<END\ntable inet t {{\nchain c {{\ntype {} priority -100\n{}\n}}\n"
                    "chain tracked {{\nct state new counter\n}}\n}}\nEND",
                    kind, rules));
  }
  void publish() const {
    add_rules("nat hook prerouting",
              "tcp dport 80 dnat ip to 10.0.0.2:8080\ntcp dport 80 dnat ip6 to [fd00::2]:8080");
  }

  net::Network network;
  net::Namespace container;
  net::Listener holder{network.server, "[::]:80"};
};

TEST(KernelTranslation, APublishedPortWorksInAFloodAndIsReported) {
  const ContainerHost host;
  host.publish();
  const net::Server server(host.container, "[::]:8080", net::serve_echo);
  const net::Daemon daemon(host.network.server, web("syn_rate_threshold = 100\n"));
  const auto open = net::Socket::connect(host.network.client, web_v4);
  net::Load(host.network, {.count = 1000, .per_second = 5000}).wait();
  EXPECT_TRUE(echoes(open));
  for (const auto& to : web_addresses) {
    EXPECT_TRUE(echoes(net::Socket::connect(host.network.client, to))) << to;
  }
  EXPECT_EQ(daemon.counter("bad_cookie") + daemon.counter("syn_cookie"), 0);
  EXPECT_THAT(obstacles(daemon), HasSubstr("chain t c sends port 80 elsewhere"));
  EXPECT_THAT(daemon.log(), HasSubstr("Run syngate in the server's own network namespace"));
}

TEST(KernelTranslation, InTheContainersOwnNamespaceThePublishedPortIsGuarded) {
  const ContainerHost host;
  host.publish();
  const net::Server server(host.container, "[::]:8080", net::serve_echo);
  const net::Daemon daemon(
      host.container,
      "[[service]]\nname = 'web'\nlisten = ':8080'\nbackend = 'kernel'\n" + stateless,
      {.interface = "eth0"});
  for (const auto& to : web_addresses) EXPECT_TRUE(connects_statelessly(host.network, daemon, to));
}

TEST(KernelTranslation, AConnectionOutlivesTheRuleThatTranslatedIt) {
  const ContainerHost host;
  host.publish();
  const net::Server server(host.container, "[::]:8080", net::serve_echo);
  const net::Daemon daemon(host.network.server, web(stateless));
  const auto v4 = net::Socket::connect(host.network.client, web_v4);
  const auto v6 = net::Socket::connect(host.network.client, web_v6);
  host.network.server.sh("nft flush chain inet t c");
  ASSERT_TRUE(net::eventually([&] { return obstacles(daemon).empty(); }));
  EXPECT_TRUE(echoes(v4));
  EXPECT_TRUE(echoes(v6));
  EXPECT_GT(daemon.counter("kernel_translated"), 0);
  EXPECT_EQ(daemon.counter("bad_cookie"), 0);
}

TEST(KernelTranslation, OutgoingConnectionsMayHaveAServicesPort) {
  const ContainerHost host;
  host.add_rules("nat hook postrouting", "ip saddr 10.0.0.2 masquerade");
  const net::Server far(host.network.client, "198.18.0.1:7", net::serve_echo);
  const net::Daemon daemon(
      host.network.server,
      "[[service]]\nname = 'web'\nlisten = ':80-81'\nbackend = 'kernel'\n" + stateless);
  EXPECT_TRUE(
      echoes(net::Socket::connect(host.container, "198.18.0.1:7", {.source = "10.0.0.2:80"})));
  EXPECT_TRUE(echoes(
      net::Socket::connect(host.network.server, "198.18.0.1:7", {.source = "198.18.0.2:81"})));
  EXPECT_EQ(obstacles(daemon), "");
}

TEST(KernelTranslation, ARedirectOrTproxyKeepsItsClients) {
  for (const bool tproxy : {false, true}) {
    const ContainerHost host;
    host.add_rules(tproxy ? "filter hook prerouting" : "nat hook prerouting",
                   tproxy ? "tcp dport 80 tproxy to :3128" : "tcp dport 80 redirect to :3128");
    const net::Listener proxy(host.network.server, "[::]:3128");
    const int on = 1;
    sys::check(::setsockopt(proxy.fd(), SOL_IP, IP_TRANSPARENT, &on, sizeof on), "be transparent");
    const net::Daemon daemon(host.network.server, web(stateless));
    for (const auto& to : web_addresses) {
      const auto client = net::Socket::connect(host.network.client, to);
      client.send("ping");
      EXPECT_EQ(proxy.accept().receive(4), "ping") << to;
    }
    EXPECT_THAT(obstacles(daemon), HasSubstr("sends port 80 elsewhere"));
  }
}

TEST_P(EachAttachMode, ABridgesPortIsGuardedThoughTheBridgeCallsIptables) {
  const net::Network network;
  network.server.sh(R"(ip link add br0 type bridge nf_call_iptables 1 nf_call_ip6tables 1
ip link set br0 address $(ip -j link show srv0 | jq -r '.[0].address') up
ip link set srv0 master br0
ip addr flush dev srv0
ip addr add 198.18.0.2/24 dev br0
ip addr add 2001:db8::2/64 dev br0 nodad
ip addr add fe80::2/64 dev br0 nodad
nft 'add table inet t; add chain inet t c { type filter hook input priority 0; }
add rule inet t c ct state invalid drop')");
  const net::Server server(network.server, "[::]:80", net::serve_echo);
  const net::Daemon daemon(network.server,
                           attach() +
                               "[[service]]\nname = 'web'\nbackend = 'kernel'\n"
                               "listen = ['198.18.0.2:80', '[2001:db8::2]:80', '[fe80::2]:80']\n" +
                               stateless);
  for (const auto& to : web_addresses) {
    EXPECT_TRUE(echoes(net::Socket::connect(network.client, to))) << to;
  }
  // A link-local peer's socket is bound to the bridge.
  EXPECT_EQ(network.client.sh(R"(bash -c 'exec 3<>/dev/tcp/fe80::2%cli0/80
for word in one two; do echo $word >&3; read -t 30 -u 3; echo $REPLY; done')"),
            "one\ntwo\n");
  EXPECT_EQ(daemon.counter("kernel_cookie"), 3);
  EXPECT_EQ(daemon.counter("bad_cookie"), 0);

  Tap tap(network);
  Peer forger(tap, {});
  forger.syn();
  forger.send({.ack_error = 0x4000});
  EXPECT_TRUE(daemon.reaches("bad_cookie"));
}

}  // namespace
}  // namespace syngate::kernel_test
