// What a flood does to other clients' Fast Open, and what the operator sees of it.
#include <fmt/core.h>
#include <netinet/in.h>

#include "net/load.hpp"
#include "support.hpp"

namespace syngate::operation {
namespace {

class EachBackend : public testing::TestWithParam<std::string> {
 protected:
  /// A kernel listener's queue is as short as nginx's is commonly made.
  EachBackend() {
    const int queue = 256;
    sys::check(setsockopt(listener.fd(), IPPROTO_TCP, TCP_FASTOPEN, &queue, sizeof queue),
               "listen");
  }

  static std::string web(const std::string& more = {}) {
    return fmt::format(
        "[[service]]\nname = 'web'\nlisten = ':7'\nbackend = '{}'\nfastopen = true\n{}", GetParam(),
        more);
  }
  /// Whether the request travelled in the SYN.
  bool visit() {
    const Socket client = Socket::connect(network.client, echo_address, {.fastopen = true});
    client.send("hello");
    if (GetParam() == "kernel") {
      Socket accepted = listener.accept();
      while (accepted.remote() != client.local()) {
        unfinished.push_back(std::exchange(accepted, listener.accept()));
      }
      accepted.send(accepted.receive(5));
    }
    EXPECT_EQ(client.receive(5), "hello");
    return client.used_fastopen();
  }

  const net::Network network;
  const net::Listener listener{network.server, echo_address, {.fastopen = true}};
  std::vector<Socket> unfinished;
};

INSTANTIATE_TEST_SUITE_P(, EachBackend, testing::Values("echo", "kernel"),
                         [](const auto& backend) { return backend.param; });

TEST_P(EachBackend, AHolderOfACookieCannotSwitchFastOpenOffForOthers) {
  // The gate's slots time out between the rounds, but Linux still holds their requests.
  const Daemon daemon(network.server, web(net::is_emulated() ? "fastopen_timeout = '3s'\n"
                                                             : "fastopen_timeout = '300ms'\n"));
  if (GetParam() == "kernel") ASSERT_TRUE(daemon.guards_a_listener());
  visit();
  net::LoadOptions load{.kind = net::LoadKind::fastopen_syn,
                        .port = 7,
                        .count = 1200,
                        .per_second = net::lossless_rate(20'000),
                        .sources = 1,
                        .payload = "x"};
  load.cookie = net::fetch_cookie(network, load);
  for (int round = 0; round < 5; ++round) {
    load.first += net::Load(network, load).wait();
    for (int client = 0; client < 20; ++client) EXPECT_TRUE(visit()) << "round " << round;
    ASSERT_TRUE(eventually([&] { return daemon.counter("fastopen_pending") == 0; }));
  }
  EXPECT_GT(daemon.counter("fastopen_source_share"), 0U);
  EXPECT_EQ(daemon.counter("fastopen_over_limit"), 0U);
}

TEST_P(EachBackend, AFloodIsLoggedAndItsSourcesLookForged) {
  const Daemon daemon(network.server, web("syn_rate_threshold = 100\n"));
  if (GetParam() == "kernel") ASSERT_TRUE(daemon.guards_a_listener());
  EXPECT_THAT(daemon.must({"sources"}), StartsWith("No SYN in the last"));
  for (int client = 0; client < 3; ++client) visit();
  EXPECT_THAT(daemon.must({"sources"}),
              ContainsRegex("198.18.0.0/24 +3 +100% +0 +100% +all from 198.18.0.1\n"));

  // A flood's line counts from the start of the second in which it began.
  const auto uptime = [&] { return daemon.json({"stats"})["uptime_seconds"].get<double>(); };
  ASSERT_TRUE(eventually([&, then = uptime()] { return uptime() > then + 2.5; }));
  net::Load load(network, {.port = 7, .per_second = net::lossless_rate(3000), .sources = 500});
  ASSERT_TRUE(daemon.reaches("syn_cookie", 3000));
  for (int client = 0; client < 7; ++client) visit();
  const auto sent = static_cast<double>(load.stop());
  const json service = daemon.json({"sources", "--limit", "2"})["services"].at(0);
  EXPECT_NEAR(service["syns"].get<double>(), sent, sent / 4);
  EXPECT_EQ(service["looks_forged"], true);
  ASSERT_EQ(service["prefixes"].size(), 2U);
  EXPECT_THAT(service["prefixes"][1]["prefix"], testing::AnyOf("198.19.0.0/24", "198.19.1.0/24"));
  EXPECT_EQ(service["prefixes"][1]["finished_share"], 0);
  EXPECT_THAT(daemon.must({"sources"}), HasSubstr("The sources look forged"));

  ASSERT_TRUE(eventually([&] { return testing::Value(daemon.log(), HasSubstr("calm again")); }));
  EXPECT_THAT(daemon.log(), ContainsRegex(fmt::format(
                                "warning: web is now stateless: [0-9]+ SYNs[^\n]*\n"
                                "info: web is calm again after [0-9a-z]+: peak [0-9]+ SYNs/s, "
                                "{} SYNs answered with cookies, 7 client",
                                daemon.counter("syn_cookie"))));
}

TEST(Seeing, ConnectionsListsEstablishedOnesFirstAndFilters) {
  const net::Network network;
  const Daemon daemon(network.server, echo_service);
  net::Load(network, {.port = 7, .count = 50, .per_second = 1000}).wait();
  const Socket held = Socket::connect(network.client, echo_address);
  EXPECT_EQ(held.echo("a"), "a");
  const json first = daemon.json({"connections", "--limit", "1"});
  EXPECT_EQ(first["connections"].at(0)["remote"], held.local());
  EXPECT_EQ(first["total"], 51);
  EXPECT_EQ(daemon.json({"connections", "--state", "ESTABLISHED,closing"})["total"], 1);
  EXPECT_EQ(daemon.json({"connections", "--state", "syn-recv", "-s", "echo"})["total"], 50);
  EXPECT_EQ(daemon.json({"connections", "--host", "198.19.0.0/28"})["total"], 15);
  EXPECT_THAT(daemon.cli({"connections", "--state", "estab"}), fails_with(2, "no state \"estab\""));
}

TEST(Seeing, OnATerminalWatchRedrawsOneScreenWithGraphs) {
  const net::Network network;
  const Daemon daemon(network.server, echo_service + "syn_cookies = 'always'\n");
  const net::Load load(network, {.port = 7, .per_second = 2000});
  ASSERT_TRUE(daemon.reaches("syn_cookie"));
  const std::string command = fmt::format("{} -c {} stats --watch --interval 500ms --count 4",
                                          net::syngate_binary(), daemon.config_path());
  const auto on_terminal = [&](const std::string& locale) {
    return network.server.sh(
        fmt::format("TERM=xterm LC_ALL={} script -qec '{}' /dev/null", locale, command));
  };
  EXPECT_THAT(
      on_terminal("C.UTF-8"),
      AllOf(StartsWith("\x1b[Hup "), ContainsRegex("SYN cookies sent +[0-9]+ +[0-9]+ [^\n]*█")));
  EXPECT_THAT(on_terminal("C"), ContainsRegex("syn_cookie +[0-9]+ +[0-9]+ [^\n]*#"));
  EXPECT_THAT(network.server.sh(command), Not(HasSubstr("\x1b")));
}

}  // namespace
}  // namespace syngate::operation
