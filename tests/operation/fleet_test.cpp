// client 198.18.0.1 -- router -- nodes 198.18.N.2, which all have the address 198.18.100.1 too.
#include <fmt/core.h>

#include <array>
#include <memory>

#include "support.hpp"

namespace syngate::operation {
namespace {

const std::string fleet_address = "198.18.100.1:7";

class Fleet : public testing::Test {
 protected:
  static constexpr std::size_t size = 3;
  static constexpr std::size_t stock_linux = 3;

  void SetUp() override {
    net::add_veth({client, "cli0"}, {router, "down"});
    client.sh(
        "ip addr add 198.18.0.1/24 dev cli0; ip route add 198.18.0.0/16 via 198.18.0.254\n"
        "ip mptcp limits set add_addr_accepted 2 subflows 2");
    router.sh("ip addr add 198.18.0.254/24 dev down");
    router.set_sysctl("net.ipv4.ip_forward", "1");
    // By addresses, protocol and ports. Policy 1 would take the sending socket's hash over veth.
    router.set_sysctl("net.ipv4.fib_multipath_hash_policy", "3");
    router.set_sysctl("net.ipv4.fib_multipath_hash_fields", "0x37");
    net::write_file(folder / "secret", std::string(64, '5'));
    for (std::size_t i = 0; i < hosts.size(); ++i) {
      net::add_veth({hosts[i], "srv0"}, {router, fmt::format("up{}", i)});
      router.sh(fmt::format("ip addr add 198.18.{}.254/24 dev up{}", i + 1, i));
      hosts[i].sh(
          fmt::format("ip addr add 198.18.{0}.2/24 dev srv0\n"
                      "ip addr add 198.18.100.1/32 dev srv0\n"
                      "ip route add 198.18.0.0/16 via 198.18.{0}.254",
                      i + 1));
    }
    for (std::size_t i = 0; i < size; ++i) start_node(i);
  }

  /// The clocks are 30 s apart, across the end of a Fast Open key's epoch and of a SYN cookie's.
  void start_node(std::size_t i) {
    clocks[i].step_to(SetClock::a_midnight - 15 + 15 * static_cast<std::int64_t>(i));
    nodes[i] = std::make_unique<Daemon>(
        hosts[i],
        fmt::format(
            "keys.secret_file = '{}'\n{}syn_cookies = 'always'\nmptcp_join_initial = false\n"
            "mptcp_addresses = '198.18.{}.2'\n",
            folder / "secret", echo_service, i + 1),
        clocks[i].options());
  }

  void route_to(const std::vector<std::size_t>& members) const {
    std::string command = "ip route replace 198.18.100.1/32";
    for (const std::size_t i : members) command += fmt::format(" nexthop via 198.18.{}.2", i + 1);
    router.sh(command);
  }

  /// The SYN goes to one node, and all that follows to another.
  void expect_handshake_to_cross(std::size_t from, std::size_t to) {
    route_to({from});
    router.sh(
        "nft 'add table ip hold; add chain ip hold acks { type filter hook forward priority 0; };"
        "add rule ip hold acks iifname down tcp flags & syn == 0 drop'");
    const Socket socket = Socket::connect(client, fleet_address, {.mptcp = true});
    route_to({to});
    router.sh("nft delete table ip hold");
    EXPECT_EQ(socket.echo("crossed"), "crossed");
    EXPECT_TRUE(socket.is_mptcp());
    EXPECT_EQ(nodes[to]->counter("opened_cookie"), 1U);
    EXPECT_GE(nodes[to]->counter("mptcp_key_verified"), 1U);
  }

  /// Until every one of `members` has served some.
  void expect_fastopen_everywhere(const std::vector<std::size_t>& members) {
    route_to(members);
    for (const std::size_t i : members) {
      const std::uint64_t before = nodes[i]->counter("opened_fastopen");
      EXPECT_TRUE(eventually([&] {
        for (int n = 0; n < 5; ++n) EXPECT_TRUE(sent_in_syn(client, fleet_address));
        return nodes[i]->counter("opened_fastopen") > before;
      }));
    }
  }

  void expect_joins_to_find_every_node() {
    for (std::size_t i = 0; i < size; ++i) {
      EXPECT_TRUE(eventually([&] {
        const Socket socket = Socket::connect(client, fleet_address, {.mptcp = true});
        EXPECT_TRUE(
            eventually([&] { return socket.echo("x") == "x" && socket.joined_subflows() == 1; }));
        EXPECT_EQ(net::echo_pattern(socket, 200'000), net::whole(200'000));
        return nodes[i]->counter("mptcp_joins") > 0;
      }));
    }
    for (const auto& node : nodes) EXPECT_EQ(node->counter("join_refused"), 0U);
  }

  net::TempDir folder;
  net::Namespace client;
  net::Namespace router;
  std::array<net::Namespace, size + 1> hosts;
  std::array<SetClock, size> clocks;
  std::array<std::unique_ptr<Daemon>, size> nodes;
};

TEST_F(Fleet, NodesThatNeverTalkServeEachOthersClients) {
  ASSERT_NE(nodes[0]->json({"key", "show"})["primary_fingerprint"],
            nodes[2]->json({"key", "show"})["primary_fingerprint"]);
  expect_handshake_to_cross(0, 2);
  expect_handshake_to_cross(2, 0);

  route_to({0});
  EXPECT_FALSE(sent_in_syn(client, fleet_address));
  expect_fastopen_everywhere({0, 1, 2});
  expect_joins_to_find_every_node();

  nodes[1]->stop();
  expect_fastopen_everywhere({0, 2});

  const net::Server linux_echo(hosts[stock_linux], fleet_address, net::serve_echo,
                               {.fastopen = true});
  hosts[stock_linux].set_sysctl("net.ipv4.tcp_fastopen_key",
                                nodes[2]->must({"key", "show", "--reveal"}));
  route_to({stock_linux});
  EXPECT_TRUE(sent_in_syn(client, fleet_address));
  client.sh("ip tcp_metrics flush all");
  EXPECT_FALSE(sent_in_syn(client, fleet_address));
  expect_fastopen_everywhere({0, 2});
}

}  // namespace
}  // namespace syngate::operation
