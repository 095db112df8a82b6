// A relay's backend: the source that it sees, and what happens while it is down.
#include <sys/socket.h>

#include <nlohmann/json.hpp>

#include <list>

#include "fixture.hpp"

namespace syngate::runtime_test {
namespace {

using namespace std::chrono_literals;
using testing::HasSubstr;
using testing::StartsWith;

class RelayBackend : public Bed {
 protected:
  /// The routing rules and local routes of both families.
  [[nodiscard]] std::string routing() const {
    return network.server.sh(
        "ip rule; ip -6 rule; ip route show table all | grep default || true\n"
        "ip -6 route show table all | grep default || true");
  }

  [[nodiscard]] bool is_refused(std::uint16_t port, const char* address = net::server_v4) const {
    try {
      Socket::connect(network.client, net::endpoint(address, port));
      return false;
    } catch (const sys::Error& error) {
      return error.code() == ECONNREFUSED;
    }
  }

  [[nodiscard]] bool becomes(bool down) const {
    return net::eventually([&] {
      const nlohmann::json services = daemon->json({"status"})["services"];
      return std::ranges::all_of(services,
                                 [&](const auto& one) { return one["backend_down"] == down; });
    });
  }

  const std::string transparent = "transparent = true\n";
};

TEST_F(RelayBackend, SeesTheClientsOwnAddressInBothFamilies) {
  const net::Listener v4(network.server, "127.0.0.1:22");
  const net::Listener v6(network.server, "[::1]:22");
  const std::string before = routing();
  start(net::in_both_modes("127.0.0.1:22", transparent));
  for (const std::uint16_t port : net::both_ports) {
    for (const bool ipv6 : {false, true}) {
      const auto client = Socket::connect(
          network.client, net::endpoint(ipv6 ? net::server_v6 : net::server_v4, port));
      net::send_pattern(client, 1000);
      const Socket backend = (ipv6 ? v6 : v4).accept();
      EXPECT_THAT(backend.remote(), StartsWith(ipv6 ? "[2001:db8::1]:" : "198.18.0.1:"));
      EXPECT_EQ(net::receive_pattern(backend), net::whole(1000));
      net::send_pattern(backend, 50'000);
      EXPECT_EQ(net::receive_pattern(client), net::whole(50'000));
    }
  }
  daemon->stop();
  EXPECT_EQ(routing(), before);
}

TEST_F(RelayBackend, KeepsItsRoutingForAsLongAsAConnectionNeedsIt) {
  const net::Server server(network.server, "[::]:22", net::serve_echo);
  const std::string before = routing();
  start(service(80, "127.0.0.1:22", transparent));
  const std::string during = routing();
  network.server.sh("ip rule del from 127.0.0.1");
  EXPECT_TRUE(net::eventually([&] { return routing() == during; }));
  EXPECT_TRUE(net::answers(Socket::connect(network.client, "198.18.0.2:22")));

  const Socket open = call(80);
  EXPECT_TRUE(net::answers(open));
  daemon->configure(service(80, "127.0.0.1:22"));
  daemon->must({"reload"});
  EXPECT_FALSE(net::eventually([&] { return routing() != during; }, 1500ms));
  EXPECT_TRUE(net::echoes(open));
  EXPECT_TRUE(net::eventually([&] { return routing() == before; }));
}

TEST_F(RelayBackend, LosesAKilledDaemonsRoutingAtDetachOrTheNextStart) {
  const std::string before = routing();
  start(service(80, "[::1]:22", transparent));
  daemon->kill();
  EXPECT_NE(routing(), before);
  EXPECT_THAT(daemon->must({"detach"}), HasSubstr("removed 2 routing rule(s)"));
  EXPECT_EQ(routing(), before);

  daemon->start();
  daemon->kill();
  daemon->configure(service(80, "echo"));
  daemon->start();
  EXPECT_EQ(routing(), before);

  daemon->configure(service(80, "198.18.0.2:22", transparent));
  EXPECT_THAT(daemon->cli({"reload"}).err, HasSubstr(R"(Name it as "127.0.0.1:22")"));
}

TEST_F(RelayBackend, WhileItIsGoneSynsAreRefusedWithoutAFirstVictim) {
  const net::TempDir folder;
  for (const std::string& at : {std::string("127.0.0.1:8080"), "unix:" + folder / "socket"}) {
    SCOPED_TRACE(at);
    std::optional<net::Listener> listener(std::in_place, network.server, at);
    start(net::in_both_modes(at));
    const Socket open = call(80);
    const Socket backend = listener->accept();
    listener.reset();
    ASSERT_TRUE(becomes(true));
    for (const std::uint16_t port : net::both_ports) {
      EXPECT_TRUE(is_refused(port));
      EXPECT_TRUE(is_refused(port, net::server_v6));
    }
    EXPECT_EQ(daemon->counter("/gate/backend_down"), 4);
    EXPECT_EQ(daemon->counter("backend_unreachable"), 0);
    daemon->must({"reload"});
    EXPECT_TRUE(is_refused(80));
    open.send("still");
    EXPECT_EQ(backend.receive(5), "still");

    std::filesystem::remove(folder / "socket");
    const net::Server again(network.server, at, net::serve_echo);
    ASSERT_TRUE(becomes(false));
    for (const std::uint16_t port : net::both_ports) EXPECT_TRUE(net::answers(call(port)));
    EXPECT_THAT(daemon->log(),
                AllOf(HasSubstr("p80: refusing new clients"), HasSubstr("up again")));
  }
}

TEST_F(RelayBackend, ARemoteOneThatFallsSilentIsDownUntilItAnswers) {
  const net::Server far(network.client, "198.18.0.1:7", net::serve_echo);
  start(service(80, "198.18.0.1:7", "connect_timeout = '2s'"));
  EXPECT_TRUE(net::answers(call(80)));
  network.client.sh(R"(nft 'add table ip t; add chain ip t c { type filter hook input priority 0; };
                            add rule ip t c tcp dport 7 drop')");
  EXPECT_TRUE(is_reset([&] { return call(80); }));
  ASSERT_TRUE(becomes(true));
  EXPECT_TRUE(is_refused(80));
  network.client.sh("nft flush ruleset");
  ASSERT_TRUE(becomes(false));
  EXPECT_TRUE(net::answers(call(80)));
}

TEST_F(RelayBackend, TakesMoreConnectionsThanOneRangeOfPortsHas) {
  network.server.set_sysctl("net.ipv4.ip_local_port_range", "40000 40019");
  const net::Listener listener(network.server, "[::]:8080");
  const std::string before = routing();
  start(service(80, "127.0.0.1:8080") + service(81, "[::1]:8080") + service(82, "198.18.0.2:8080"));
  std::list<std::pair<Socket, Socket>> open;
  for (const std::uint16_t port : std::array<std::uint16_t, 3>{80, 81, 82}) {
    for (int i = 0; i < 130; ++i) {
      Socket client = call(port);
      open.emplace_back(std::move(client), listener.accept());
    }
  }
  EXPECT_THAT(open.front().second.remote(), HasSubstr("127.0.0.1"));
  for (const auto& [client, backend] : open) {
    client.send("there");
    ASSERT_EQ(backend.receive(5), "there");
    backend.send("back");
    ASSERT_EQ(client.receive(4), "back");
  }
  EXPECT_EQ(daemon->counter("sockets_exhausted"), 0);
  daemon->stop();
  EXPECT_EQ(routing(), before);
}

// The backend's side of each waits in the accept queue, so that the test needs no descriptor for
// it.
TEST_F(RelayBackend, TakesAsManyConnectionsAsTheDescriptorLimitAllowsOverAHundredPorts) {
  rlimit descriptors{};
  ASSERT_EQ(getrlimit(RLIMIT_NOFILE, &descriptors), 0);
  descriptors.rlim_cur = descriptors.rlim_max;
  ASSERT_EQ(setrlimit(RLIMIT_NOFILE, &descriptors), 0);
  constexpr rlim_t for_other_uses = 200;
  const rlim_t count =
      std::min<rlim_t>(descriptors.rlim_max - for_other_uses, net::is_emulated() ? 1000 : 25'000);
  network.server.set_sysctl("net.ipv4.ip_local_port_range", "40000 40099");
  network.server.set_sysctl("net.core.somaxconn", "30000");
  const net::Listener listener(network.server, "127.0.0.1:8080");
  ASSERT_EQ(::listen(listener.fd(), 30'000), 0);
  start(service(80, "127.0.0.1:8080"));
  std::vector<Socket> clients;
  while (clients.size() < count) {
    clients.push_back(call(80));
    clients.back().send(net::pattern(8, 8 * clients.size()));
  }
  ASSERT_TRUE(net::settles(*daemon, "/usage/connections", count));
  for (rlim_t accepted = 0; accepted < count;) {
    const Socket backend = listener.accept();
    const std::string bytes = backend.receive(8);
    backend.send(bytes);
    accepted += bytes.empty() ? 0U : 1U;  // The daemon's own probe sends nothing.
  }
  for (std::size_t i = 0; i < count; ++i)
    ASSERT_EQ(clients[i].receive(8), net::pattern(8, 8 * (i + 1)));
  EXPECT_EQ(daemon->counter("sockets_exhausted"), 0);
}

}  // namespace
}  // namespace syngate::runtime_test
