// One daemon on several interfaces.
#include <nlohmann/json.hpp>

#include "both_backends.hpp"

namespace syngate::runtime_test {
namespace {

using testing::HasSubstr;

constexpr const char* both_interfaces = "interface = ['srv0', 'srv1']\n";
constexpr const char* second_link_server = "198.18.1.2";

void add_second_interface(const net::Network& network, unsigned queues = 1) {
  net::add_veth({network.client, "cli1"}, {network.server, "srv1"}, {.queues = queues});
  network.client.sh("ip address add 198.18.1.1/24 dev cli1");
  network.server.sh("ip address add 198.18.1.2/24 dev srv1");
}

nlohmann::json interface_of(const net::Daemon& daemon, std::size_t place) {
  return daemon.json({"status"}).at("interfaces").at(place);
}

class Interfaces : public BothBackends {
 protected:
  Interfaces() { add_second_interface(network, 2); }
};

SYNGATE_ON_BOTH_BACKENDS(Interfaces);

TEST_P(Interfaces, AreAllServedEachInItsOwnMode) {
  network.client.sh("ethtool -K cli1 gro off");
  serve(std::string(both_interfaces) + "attach = 'auto'");
  EXPECT_TRUE(serves(net::server_v4));
  EXPECT_TRUE(serves(second_link_server));
  EXPECT_EQ(daemon->json({"status"}).at("interface"), "srv0");
  EXPECT_EQ(interface_of(*daemon, 1).at("name"), "srv1");
  EXPECT_EQ(interface_of(*daemon, 1).at("attach"), "tc");
}

TEST_P(Interfaces, OneThatGoesAndComesBackIsServedAgain) {
  serve(both_interfaces);
  const Socket other = call(80);
  for (int round = 0; round < 2; ++round) {
    network.server.sh("ip link delete srv1");
    ASSERT_TRUE(net::eventually([&] { return interface_of(*daemon, 1).at("present") == false; }));
    EXPECT_THAT(daemon->must({"status"}), HasSubstr("srv1 is gone"));
    EXPECT_TRUE(net::answers(other));
    add_second_interface(network);
    ASSERT_TRUE(net::eventually([&] {
      const nlohmann::json second = interface_of(*daemon, 1);
      return second.at("link_up") == true && second.at("af_xdp") == !kernel();
    }));
    // Linux answers until the daemon has heard of the address too.
    const std::uint64_t before = opened();
    ASSERT_TRUE(net::eventually(
        [&] { return opens(net::endpoint(second_link_server, 80)) && opened() > before; }));
    EXPECT_TRUE(serves(second_link_server));
  }
  EXPECT_THAT(daemon->log(), HasSubstr("srv1 is back"));
}

TEST_P(Interfaces, TheOnlyOneMayGoAndComeBackToo) {
  serve("interface = 'srv1'");
  network.server.sh("ip link delete srv1");
  add_second_interface(network);
  ASSERT_TRUE(
      net::eventually([&] { return daemon->log().find("srv1 is back") != std::string::npos; }));
  ASSERT_TRUE(net::eventually(
      [&] { return opens(net::endpoint(second_link_server, 80)) && opened() > 0; }));
  EXPECT_TRUE(net::echoes(Socket::connect(network.client, net::endpoint(second_link_server, 80))));
}

class TwoPaths : public Bed, public testing::WithParamInterface<std::tuple<bool, int>> {};

INSTANTIATE_TEST_SUITE_P(, TwoPaths, testing::Combine(testing::Bool(), testing::Values(0, 1)),
                         [](const auto& one) {
                           return fmt::format("{}Losing{}",
                                              std::get<0>(one.param) ? "Kernel" : "Engine",
                                              std::get<1>(one.param));
                         });

TEST_P(TwoPaths, AnMptcpConnectionHasASubflowOnEachAndSurvivesTheLossOfEither) {
  const auto [kernel, lost] = GetParam();
  add_second_interface(network, 2);
  network.client.sh("ip mptcp limits set subflows 4 add_addr_accepted 4");
  network.server.sh("ip mptcp limits set subflows 4; ip mptcp endpoint add 198.18.1.2 signal");
  std::optional<net::Server> server;
  if (kernel)
    server.emplace(network.server, "0.0.0.0:80", net::serve_echo,
                   net::SocketOptions{.mptcp = true});
  for (const char* loss : {"set dev srv{} down", "delete srv{}"}) {
    SCOPED_TRACE(loss);
    start(both_interfaces + service(80, kernel ? "kernel" : "echo",
                                    std::string(net::always_stateless) + net::with_mptcp +
                                        (kernel ? "" : "mptcp_addresses = ['198.18.1.2']")));
    if (kernel) ASSERT_TRUE(daemon->guards_a_listener());
    const Socket socket = call(80, {.mptcp = true});
    ASSERT_TRUE(
        net::eventually([&] { return net::answers(socket) && socket.joined_subflows() == 1; }));
    constexpr std::size_t size = 8 * mebibyte;
    bool cut = false;
    const auto cut_halfway = [&](std::size_t bytes) {
      if (bytes < size / 2 || std::exchange(cut, true)) return;
      network.server.sh("ip link " + fmt::format(fmt::runtime(loss), lost));
    };
    EXPECT_EQ(net::echo_pattern(socket, size, cut_halfway), net::whole(size));
    daemon.reset();
    if (loss[0] != 's') continue;
    network.server.sh(fmt::format("ip link set dev srv{} up", lost));
    ASSERT_TRUE(net::eventually([&] {
      return network.client.sh(fmt::format("ip link show cli{}", lost)).find("state UP") !=
             std::string::npos;
    }));
  }
}

class SeveralInterfaces : public Bed {
 protected:
  SeveralInterfaces() { add_second_interface(network); }
};

TEST_F(SeveralInterfaces, ShareTheKeysAndThePendingLimit) {
  // Without a fixed source, the client would have another address on each link.
  network.server.sh("ip address add 192.0.2.1/32 dev lo");
  network.client.sh("ip route add 192.0.2.1 via 198.18.0.2 src 198.18.0.1");
  start(both_interfaces + service(80, "echo", net::with_fastopen));
  const auto used_fastopen = [&] {
    const Socket socket = Socket::connect(network.client, "192.0.2.1:80", {.fastopen = true});
    return net::answers(socket) && socket.used_fastopen();
  };
  EXPECT_FALSE(used_fastopen());
  network.client.sh("ip route replace 192.0.2.1 via 198.18.1.2 src 198.18.0.1");
  EXPECT_TRUE(used_fastopen());
  daemon->must({"limit", "set", "p80", "0"});
  EXPECT_FALSE(used_fastopen());
}

TEST_F(SeveralInterfaces, AForwardLeavesByTheOneThatItsRouteNames) {
  const net::Server server(network.client, "0.0.0.0:90",
                           [](Socket& socket) { socket.send(socket.remote()); });
  start(both_interfaces + forward(9000, "198.18.0.1:90") + forward(9001, "198.18.1.1:90"));
  EXPECT_THAT(call_local(9000).receive_all(), testing::StartsWith("198.18.0.2:"));
  EXPECT_THAT(call_local(9001).receive_all(), testing::StartsWith("198.18.1.2:"));
}

TEST_F(SeveralInterfaces, AreAllHandedOverWithTheirConnections) {
  start(both_interfaces + service(80, "echo", net::always_stateless));
  std::vector<Socket> held;
  for (int round = 0; round < 3; ++round) {
    if (round > 0) daemon->replace();
    for (const char* server : {net::server_v4, second_link_server}) {
      held.push_back(Socket::connect(network.client, net::endpoint(server, 80)));
    }
    for (const Socket& socket : held) ASSERT_TRUE(net::answers(socket)) << round;
  }
  for (const Socket& socket : held) EXPECT_TRUE(net::echoes(socket));
  EXPECT_EQ(daemon->await_retired(), 2U);
  EXPECT_EQ(daemon->counter("opened_cookie"), held.size());
}

TEST_F(SeveralInterfaces, CanBeNamedByFlagsAndAreAllDetached) {
  const net::TempDir folder;
  const auto command = [&](std::vector<std::string> words) {
    words.insert(words.begin(), {net::syngate_binary(), "--run-dir", folder / "run"});
    return words;
  };
  net::Process running(network.server,
                       command({"run", "-i", "srv0", "-i", "srv1", "--listen", ":80", "--backend",
                                "echo", "--state-dir", folder / "state"}));
  ASSERT_TRUE(opens(net::endpoint(net::server_v4, 80)));
  EXPECT_TRUE(net::echoes(Socket::connect(network.client, net::endpoint(second_link_server, 80))));
  const net::Outcome detached = network.server.exec(command({"detach", "-i", "srv1"}));
  EXPECT_THAT(detached.out,
              testing::AllOf(HasSubstr("attached to srv0"), HasSubstr("attached to srv1")));
  EXPECT_EQ(running.wait().status, 0);
}

TEST_F(SeveralInterfaces, OneThatRestsOnAnotherIsRefused) {
  network.server.sh("ip link add link srv0 name above0 up type macvlan");
  const net::Daemon refused(
      network.server, "interface = ['srv0', 'above0']\n" + service(80, "echo"), {.start = false});
  const net::Outcome outcome = refused.cli({"run"});
  EXPECT_EQ(outcome.status, 1);
  EXPECT_THAT(outcome.err, HasSubstr("shares its frames with srv0"));
}

}  // namespace
}  // namespace syngate::runtime_test
