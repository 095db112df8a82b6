// A service without an address takes whatever the host would accept.
#include "both_backends.hpp"

namespace syngate::runtime_test {
namespace {

class Addresses : public BothBackends {
 protected:
  Addresses() {
    network.client.sh(
        "ip route add 192.0.2.0/24 via 198.18.0.2; ip route add 2001:db8:f::/48 via 2001:db8::2");
  }

  /// Whether the gate takes a SYN to that address.
  [[nodiscard]] bool is_taken(const std::string& address) const {
    const auto syns = [&] {
      return daemon->counter("/gate/syn") + daemon->counter("/gate/kernel_syn") +
             daemon->counter("/gate/syn_cookie");
    };
    const std::uint64_t before = syns();
    (void)network.client.exec(
        {"socat", "-u", "/dev/null", "TCP:" + net::endpoint(address, 80) + ",connect-timeout=0.2"});
    return syns() > before;
  }
};

SYNGATE_ON_BOTH_BACKENDS(Addresses);

TEST_P(Addresses, AreServedWhereverTheyAreConfiguredAsTheyComeAndGo) {
  network.server.sh("ip link add other0 up type bridge");
  serve();
  for (const auto& [address, command] : std::vector<std::pair<const char*, const char*>>{
           {"192.0.2.1", "ip address $0 192.0.2.1/32 dev lo"},
           {"192.0.2.2", "ip address $0 192.0.2.2/32 dev other0"},
           {"2001:db8:f::1", "ip address $0 2001:db8:f::1/128 dev lo"},
           {"192.0.2.200", "ip route $0 local 192.0.2.128/25 dev lo"},
           {"2001:db8:f:1::9", "ip route $0 local 2001:db8:f:1::/64 dev lo"}}) {
    SCOPED_TRACE(command);
    network.server.set_sysctl("net.ipv6.ip_nonlocal_bind", "1");
    EXPECT_FALSE(is_taken(address));
    ASSERT_EQ(network.server.exec({"sh", "-c", command, "add"}).status, 0);
    ASSERT_TRUE(net::eventually([&] { return is_taken(address); }));
    EXPECT_TRUE(serves(address));
    ASSERT_EQ(network.server.exec({"sh", "-c", command, "delete"}).status, 0);
    EXPECT_TRUE(net::eventually([&] { return !is_taken(address); }));
  }
}

TEST_P(Addresses, OfOneFamilyIncludeAWholePrefixAndMoreThanAreListed) {
  network.server.sh(R"(ip route add local 192.0.2.128/25 dev lo
    for host in $(seq 100); do echo address add 192.0.2.$host/32 dev lo; done | ip -batch -)");
  serve({}, {}, "'0.0.0.0:80'");
  for (const char* address : {net::server_v4, "192.0.2.1", "192.0.2.100", "192.0.2.129"}) {
    EXPECT_TRUE(serves(address));
  }
  EXPECT_FALSE(is_taken("192.0.2.101"));
  EXPECT_FALSE(is_taken(net::server_v6));
}

TEST_P(Addresses, OfAHostBehindThisOneAreForwarded) {
  const net::Namespace behind;
  net::add_veth({network.server, "down0"}, {behind, "eth0"});
  network.server.sh("ip address add 192.0.2.1/24 dev down0; sysctl -q net.ipv4.ip_forward=1");
  behind.sh("ip address add 192.0.2.2/24 dev eth0; ip route add 198.18.0.0/24 via 192.0.2.1");
  const net::Server server(behind, "0.0.0.0:80", net::serve_echo);
  serve();
  EXPECT_TRUE(net::echoes(Socket::connect(network.client, "192.0.2.2:80")));
  EXPECT_EQ(server.accepted(), 1U);
  EXPECT_EQ(opened(), 0U);
  EXPECT_TRUE(serves("192.0.2.1"));
}

TEST_P(Addresses, LeaveTheHostsOwnConnectionsFromTheirPortsAlone) {
  network.server.set_sysctl("net.ipv4.ip_local_port_range", "50000 50009");
  const net::Server far(network.client, "[::]:90", net::serve_echo);
  const Socket earlier = Socket::connect(network.server, "198.18.0.1:90");
  serve({}, {}, "[':80', ':50000-50999']");
  EXPECT_TRUE(net::echoes(earlier));
  EXPECT_TRUE(net::echoes(Socket::connect(network.server, "[2001:db8::1]:90")));
  if (!kernel()) EXPECT_TRUE(net::echoes(call(50'005)));
}

class UnlistedAddresses : public Bed {};

TEST_F(UnlistedAddresses, DoNotBypassARuleOnSynsForOneOfThem) {
  network.client.sh("ip route add 192.0.2.0/24 via 198.18.0.2");
  network.server.sh(R"(ip route add local 192.0.2.0/24 dev lo
    nft 'table ip t { chain c { type filter hook input priority 0
      ip daddr 192.0.2.7 tcp flags & (syn|ack) == syn drop; }; }')");
  const net::Server server(network.server, "0.0.0.0:80", net::serve_echo);
  start(service(80, "kernel", net::always_stateless));
  using namespace std::chrono_literals;
  EXPECT_THROW(Socket::connect(network.client, "192.0.2.7:80", {.timeout = 500ms}), sys::Error);
  EXPECT_TRUE(net::echoes(Socket::connect(network.client, "192.0.2.8:80")));
  EXPECT_EQ(daemon->counter("/gate/syn_cookie"), 0U);
}

}  // namespace
}  // namespace syngate::runtime_test
