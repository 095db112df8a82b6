// Ranges of ports, and daemons that share a network namespace.
#include <list>

#include "obstacles.hpp"

namespace syngate::kernel_test {
namespace {

std::string range_service(const std::string& listen, const std::string& backend) {
  return "[[service]]\nname = 'range'\nlisten = " + listen + "\nbackend = '" + backend + "'\n";
}

/// The entries of `status` for the server's IPv4 address, as "PORTS KIND".
std::vector<std::string> entries_of(const net::Daemon& daemon) {
  std::vector<std::string> entries;
  const nlohmann::json status = daemon.json({"status"});
  for (const auto& listener : status["services"][0]["listeners"]) {
    const std::string endpoint = listener["endpoint"];
    if (!endpoint.starts_with("198.18.0.2:")) continue;
    entries.push_back(endpoint.substr(11) + " " + listener["kind"].get<std::string>());
  }
  return entries;
}

TEST(PortRanges, BothBackendsServeEachPortOfARangeAndNoOther) {
  for (const std::string backend : {"kernel", "echo"}) {
    for (const std::string& mode : {std::string(), stateless}) {
      SCOPED_TRACE(backend);
      SCOPED_TRACE(mode);
      const net::Network network;
      const net::Daemon daemon(
          network.server,
          range_service("[':5000-5999', '198.18.0.2:7000-7001', '[::]:8000-8001']", backend) +
              mode);
      const std::array served = {"198.18.0.2:5000", "[2001:db8::2]:5500", "198.18.0.2:5999",
                                 "198.18.0.2:7001", "[2001:db8::2]:8001"};
      for (const char* to : served) {
        std::optional<net::Server> server;
        if (backend == "kernel") {
          server.emplace(network.server, to, net::serve_echo);
          ASSERT_TRUE(
              net::eventually([&] { return std::ranges::count(daemon.guarded(), to) > 0; }));
        }
        EXPECT_EQ(net::Socket::connect(network.client, to).echo("ping"), "ping") << to;
      }
      for (const char* to : {"198.18.0.2:4999", "198.18.0.2:6000", "198.18.0.2:8000"}) {
        EXPECT_FALSE(gets_an_echo(network.client, "", to)) << to;
      }
      const char* reason = !mode.empty() ? "syn_cookie" : backend == "echo" ? "syn" : "kernel_syn";
      EXPECT_EQ(daemon.counter(reason), served.size());
      EXPECT_EQ(daemon.counter("kernel_closed"), 0);
    }
  }
}

TEST(PortRanges, StatusJoinsPortsThatAreAlikeAndStaysShort) {
  const net::Network network;
  network.server.sh(
      "nft 'add table ip t; add chain ip t c { type filter hook input priority 0; };"
      "add rule ip t c tcp dport 3000-3999 tcp flags syn drop'");
  std::list<net::Listener> listeners;
  for (const char* at : {"[::]:2000", "[::]:2001"}) listeners.emplace_back(network.server, at);
  const net::Daemon daemon(network.server, range_service("':1-65535'", "kernel") + stateless);
  EXPECT_THAT(entries_of(daemon),
              testing::ElementsAre("1-1999 none", "2000-2001 tcp", "2002-2999 none",
                                   "3000-3999 none", "4000-65535 none"));
  EXPECT_THAT(obstacles(daemon), testing::StartsWith("198.18.0.2:3000-3999: rule 1"));

  // More than one turn probes, and each has to be made ready for Linux's cookie.
  for (int port = 10'000; port < 11'200; port += 2) {
    listeners.emplace_back(network.server, "198.18.0.2:" + std::to_string(port),
                           net::SocketOptions{.mptcp = true});
  }
  EXPECT_TRUE(net::eventually([&] {
    const std::uint64_t before = daemon.counter("syn_cookie");
    net::Socket::connect(network.client, "198.18.0.2:11198");
    return daemon.counter("syn_cookie") > before;
  }));
  EXPECT_THAT(entries_of(daemon),
              testing::AllOf(testing::SizeIs(32), testing::Contains("3000-3999 none")));
}

TEST(KernelNamespace, OnlyOneDaemonMayHaveKernelServices) {
  const net::Network network;
  net::add_veth({network.server, "srv1"}, {network.client, "cli1"});
  const std::string engine = range_service("':7'", "echo");
  net::Daemon first(network.server, web());
  net::Daemon second(network.server, web(), {.interface = "srv1", .start = false});
  const std::string refusal = "another daemon (pid " + std::to_string(first.process().id()) +
                              ") has kernel services in this network namespace";
  const net::Outcome start = second.cli({"run"});
  EXPECT_NE(start.status, 0);
  EXPECT_THAT(start.err, HasSubstr(refusal));

  second.configure(engine);
  second.start();
  second.configure(engine + web());
  EXPECT_THAT(second.cli({"reload"}).err, HasSubstr(refusal));

  first.kill();
  second.must({"reload"});
  second.configure(engine);
  second.must({"reload"});
  first.start();
}

}  // namespace
}  // namespace syngate::kernel_test
