#include "net/load.hpp"
#include "support.hpp"

namespace syngate::operation {
namespace {

std::string scrape(const net::Namespace& server, const std::string& port = "9464") {
  return server.sh("curl -sf --noproxy '*' http://127.0.0.1:" + port + "/metrics");
}

/// What stands in `backticks` at the start of a table row.
std::set<std::string> rows_of(const std::string& page) {
  std::set<std::string> names;
  std::istringstream lines(net::read_file(SOURCE_DIR "/docs/" + page));
  for (std::string line; std::getline(lines, line);) {
    if (line.starts_with("| `")) names.insert(line.substr(3, line.find('`', 3) - 3));
  }
  return names;
}

TEST(Seeing, StatsAndConnectionsShowWhatHappened) {
  const net::Network network;
  const Daemon daemon(network.server,
                      echo_service + "syn_cookies = 'always'\n" +
                          "[[service]]\nname = 'idle'\nlisten = ':8'\nbackend = 'echo'\n");
  const Socket held = Socket::connect(network.client, echo_address, {.mptcp = true});
  EXPECT_EQ(held.echo("12345"), "12345");

  EXPECT_THAT(daemon.must({"stats"}),
              AllOf(ContainsRegex("gate +syn_cookie +reply +1\n"), Not(HasSubstr("denied"))));
  EXPECT_THAT(daemon.must({"stats", "--all"}), ContainsRegex("denied +drop +0\n"));
  EXPECT_EQ(daemon.json({"stats", "--service", "idle"})["gate"]["syn_cookie"], 0);
  EXPECT_THAT(daemon.cli({"stats", "-s", "ecko"}), fails_with(2, "the nearest is \"echo\""));

  EXPECT_THAT(daemon.cli({"limit", "set", "idle", "5"}),
              fails_with(0, "no effect without fastopen"));

  const json connection = daemon.json({"connections"})["connections"].at(0);
  EXPECT_EQ(connection["remote"], held.local());
  EXPECT_EQ(connection["mptcp"], true);
  EXPECT_EQ(connection["subflows"][0]["received_bytes"], 5);
  EXPECT_THAT(daemon.must({"connections"}),
              ContainsRegex("echo +198.18.0.2:7 .* ESTABLISHED .* mptcp,stateless"));
  EXPECT_EQ(daemon.must({"connections", "--limit", "0"}), "0 of 1 connection(s)\n");

  const net::Load load(network, {.port = 7, .per_second = 2000});
  net::Process watch(network.server, daemon.command({"stats", "--watch", "--interval", "200ms"}));
  EXPECT_TRUE(eventually([&] {
    return testing::Value(watch.out(), ContainsRegex("syn_cookie +reply +[0-9]+ +[1-9][0-9]*\n"));
  }));
  EXPECT_EQ(watch.stop(SIGINT).status, 0);
}

TEST(Seeing, ATraceGivesTheReasonAndAPcapOfWhatTcpdumpCannotSee) {
  const net::Network network;
  const Daemon daemon(network.server,
                      echo_service + "syn_cookies = 'always'\ndeny = '198.19.0.0/16'\n");
  const net::Load load(network, {.port = 7, .per_second = 2000});
  const std::string pcap = daemon.folder() / "trace.pcap";
  net::Process trace(network.server,
                     daemon.command({"trace", "--host", "198.18.0.1", "-n", "2", "-w", pcap}));
  ASSERT_TRUE(prints(trace, "tracing srv0"));
  EXPECT_THAT(daemon.cli({"trace"}), fails_with(1, "trace"));
  EXPECT_TRUE(echoes(network.client));
  EXPECT_THAT(trace.wait().out,
              ContainsRegex(
                  "^[0-9:.]+ echo 198.18.0.1:[0-9]+ > 198.18.0.2:7 .S. 74 bytes: reply syn_cookie\n"
                  "[0-9:.]+ echo 198.18.0.2:7 > 198.18.0.1:[0-9]+ .S\\.. .*sent syn_cookie\n$"));
  EXPECT_THAT(
      network.server.sh("tcpdump -nvv -r - < " + pcap),
      ContainsRegex("Flags .S., cksum 0x.... .correct.*Flags .S\\.., cksum 0x.... .correct"));

  // The first trace ended with its client. This one keeps to its rate, and counts the rest.
  const std::string lines =
      daemon.must({"trace", "--json", "--reason=drop", "--rate=2", "--count=3"});
  const json third = json::parse(lines.substr(lines.rfind('{')));
  EXPECT_EQ(third["reason"], "denied");
  EXPECT_GT(third["lost"], 0);
  EXPECT_THAT(daemon.cli({"trace", "-r", "denyed"}), fails_with(2, "the nearest is \"denied\""));
}

TEST(Seeing, PromtoolAcceptsTheMetricsAndTheAlertsUseOnlyRealOnes) {
  const net::Network network;
  const std::string odd = "[[service]]\nname = 'a\"b\\c é'\nlisten = ':8'\nbackend = 'echo'\n";
  const Daemon daemon(network.server, "metrics = '127.0.0.1:9464'\n" + echo_service + odd);
  EXPECT_TRUE(echoes(network.client, "198.18.0.2:8"));
  const Socket silent = Socket::connect(network.server, "127.0.0.1:9464");
  EXPECT_THAT(net::http_get(Socket::connect(network.server, "127.0.0.1:9464")),
              StartsWith("HTTP/1.1 404"));
  const Socket typed = Socket::connect(network.server, "127.0.0.1:9464");
  typed.send("GET /metrics\r\n\r\n");
  EXPECT_THAT(typed.receive_all(), StartsWith("HTTP/1.1 200"));
  const std::string metrics = scrape(network.server);
  EXPECT_THAT(
      metrics,
      HasSubstr(
          R"(syngate_gate_packets_total{service="a\"b\\c é",verdict="engine",reason="syn"} 1)"));
  EXPECT_THAT(metrics, HasSubstr("\nsyngate_engine_opened_stateful_total 1\n"));
  EXPECT_THAT(network.server.exec({"promtool", "check", "metrics"}, {.input = metrics}),
              testing::FieldsAre(0, "", ""));

  const std::string alerts = SOURCE_DIR "/packaging/alerts.yml";
  EXPECT_THAT(network.server.sh("promtool check rules " + alerts), HasSubstr("SUCCESS"));
  std::istringstream used(
      network.server.sh("grep -oE 'syngate_\\w+|(reason|event)=\"\\w+\"' " + alerts));
  for (std::string name; used >> name;) {
    EXPECT_THAT(metrics, HasSubstr(name.ends_with('"') ? name : "# TYPE " + name + " "));
  }

  daemon.configure("metrics = ':9465'\n" + echo_service);
  daemon.must({"reload"});
  EXPECT_THAT(scrape(network.server, "9465"), HasSubstr("syngate_last_reload_succeeded 1"));
  EXPECT_ANY_THROW(scrape(network.server));
  EXPECT_EQ(silent.receive_all(), "");

  std::set<std::string> names;
  std::istringstream lines(metrics);
  for (std::string line; std::getline(lines, line);) {
    if (!line.starts_with("# TYPE ")) continue;
    const std::string name = line.substr(7, line.rfind(' ') - 7);
    if (!testing::Value(name, ContainsRegex("^syngate_(engine|runtime|kernel)_")))
      names.insert(name);
  }
  EXPECT_EQ(rows_of("metrics.md"), names);
}

TEST(Seeing, LimitAndUtoChangeLive) {
  const net::Network network;
  const Daemon daemon(network.server, echo_service);
  sent_in_syn(network.client);
  daemon.must({"limit", "set", "echo", "0"});
  EXPECT_FALSE(sent_in_syn(network.client));
  EXPECT_EQ(daemon.counter("fastopen_over_limit"), 1U);
  daemon.must({"limit", "set", "echo", "5"});
  EXPECT_TRUE(sent_in_syn(network.client));
  EXPECT_THAT(daemon.cli({"limit", "set", "web", "5"}), fails_with(2, "no service \"web\""));

  const Socket held = Socket::connect(network.client, echo_address);
  EXPECT_EQ(held.echo("a"), "a");
  const auto timeout = [&] {
    const json report = daemon.json({"connections"});
    for (const json& one : report["connections"]) {
      if (one["remote"] == held.local() && one["uto"] == true) return one["user_timeout_seconds"];
    }
    return json();
  };
  daemon.must({"uto", "set", "echo", "advertise=10M", "max=2h"});
  EXPECT_EQ(timeout(), 600);
  EXPECT_THAT(daemon.cli({"uto", "set", "echo", "min=3h"}),
              fails_with(2, "min (3h) is above max (2h)"));
  EXPECT_THAT(daemon.cli({"uto", "set", "echo", "min=5s"}), fails_with(0, "warning: min is 5s"));
  EXPECT_EQ(
      daemon.json({"status"})["services"][0]["uto"],
      json::parse(
          R"({"advertise_seconds": 600, "min_seconds": 5, "max_seconds": 7200, "changeable": true})"));
  daemon.must({"uto", "set", "echo", "off"});
  EXPECT_EQ(timeout(), nullptr);
}

TEST(Seeing, DoctorGivesARemedyForEachFinding) {
  const net::Network network;
  const Daemon daemon(network.server, echo_service, {.start = false});
  network.server.sh("ethtool -K srv0 rxvlan on");
  const auto findings = [&](int status) {
    const net::Outcome outcome = daemon.cli({"doctor", "--json"});
    EXPECT_EQ(outcome.status, status) << outcome.out << outcome.err;
    std::string text;
    const json report = json::parse(outcome.out);
    for (const json& one : report["findings"]) {
      EXPECT_EQ(one["level"] == "ok", one["remedy"].is_null());
      text += one["level"].get<std::string>() + ": " + one["text"].get<std::string>() + "\n";
    }
    return text;
  };
  EXPECT_THAT(findings(0), AllOf(HasSubstr("ok: the gate runs in native XDP on srv0"),
                                 HasSubstr("accepts the gate"),
                                 HasSubstr("ok: packets for echo never meet the host's firewall")));

  const net::Listener shadowed(network.server, "[::]:7");
  network.server.sh(
      "ip link set srv0 mtu 9000\n"
      "nft 'add table inet wall; add chain inet wall in { type filter hook input priority 0; };"
      "add rule inet wall in tcp dport 7 drop'");
  daemon.configure("vlans = [5]\nworkers.cpus = [1023]\nkeys.secret_file = 'missing'\n" +
                   echo_service +
                   "[[service]]\nname = 'far'\nlisten = '192.0.2.1:8'\nbackend = 'echo'\n");
  EXPECT_THAT(
      findings(1),
      AllOf(HasSubstr("bypass the rules in nftables wall/in"), HasSubstr("ok: the MTU is 9000"),
            HasSubstr("may hide VLAN tags"), HasSubstr("may not use CPU 1023"),
            HasSubstr("a program listens on port 7"), HasSubstr("srv0 has no such address"),
            ContainsRegex("problem: .*secret file is missing")));
  EXPECT_FALSE(has_xdp(network.server));

  network.server.sh("ip link add bridge0 type bridge");
  daemon.configure(
      "interface = 'bridge0'\nattach = 'native'\n[[forward]]\nname = 'f'\nlisten = "
      "'127.0.0.1:1'\nto = '198.18.0.1:1'\nsource = '198.18.0.9'\n");
  EXPECT_THAT(findings(1), AllOf(HasSubstr("problem: bridge0 (bridge) has no native XDP"),
                                 HasSubstr("f connects from 198.18.0.9")));
}

}  // namespace
}  // namespace syngate::operation
