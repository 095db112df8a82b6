// What the host's firewall refuses stays refused, and what it admits is served.
#include <fmt/core.h>

#include "obstacles.hpp"

namespace syngate::kernel_test {
namespace {

const std::array<std::string, 2> outcasts = {"198.18.0.3", "2001:db8::3"};
const std::string tells_syns = "tells a SYN from the segments after it";
const std::string demands_syns = "tests the TCP flags of new connections";
const std::string rewrites = "rewrites the TCP options";

std::string nft(const std::string& body) {
  return "nft -f - <<'END'\ntable inet t {\n" + body + "\n}\nEND\n";
}

std::string chain(const std::string& hook, const std::string& rules) {
  return fmt::format("chain {0}_ {{\ntype filter hook {0} priority 0\n{1}\n}}\n", hook, rules);
}

/// Has the rule for each outcast, with its address match in place of "FROM".
std::string for_outcasts(const std::string& rule, const std::string& side = "saddr") {
  const std::size_t at = rule.find("FROM");
  const auto one = [&](const char* family, const std::string& address) {
    return std::string(rule).replace(at, 4, fmt::format("{} {} {}", family, side, address)) + "\n";
  };
  return one("ip", outcasts[0]) + one("ip6", outcasts[1]);
}

/// Runs the commands for both families, with `$t` as the program and `$x` as the outcast.
std::string iptables(const std::string& kind, const std::string& commands) {
  return fmt::format("t=iptables-{0} x={1}\n{3}\nt=ip6tables-{0} x={2}\n{3}\n", kind, outcasts[0],
                     outcasts[1], commands);
}

const std::string usual = "meta l4proto ipv6-icmp accept\nct state established,related accept\n";

struct Rules {
  std::string script;
  std::string obstacle;  ///< Empty if the service stays guarded.
  bool refuses_outcasts = true;
};

class Walled {
 public:
  explicit Walled(const std::string& keys = stateless)
      : daemon(network.server, "metrics = '127.0.0.1:9464'\n" + web(keys)) {
    network.client.sh(
        fmt::format("ip addr add {}/24 dev cli0; ip addr add {}/64 dev cli0 nodad "
                    "preferred_lft 0",
                    outcasts[0], outcasts[1]));
  }

  /// Replaces the rules. A reload has the daemon look at once.
  void install(const std::string& script) const {
    network.server.sh(R"(nft flush ruleset
for t in ip ip6; do for table in $(cat /proc/net/${t}_tables_names); do
  ${t}tables-legacy -t $table -F; ${t}tables-legacy -t $table -X
  ${t}tables-legacy -t $table -P OUTPUT ACCEPT
  [ $table != filter ] || ${t}tables-legacy -P INPUT ACCEPT
done; done
)" + script);
    daemon.must({"reload"});
  }

  void expect(const std::vector<Rules>& cases) const {
    for (const Rules& rules : cases) {
      SCOPED_TRACE(rules.script);
      install(rules.script);
      const std::string found = obstacles(daemon);
      EXPECT_EQ(found.empty(), rules.obstacle.empty()) << found;
      EXPECT_THAT(found, HasSubstr(rules.obstacle));
      for (std::size_t family = 0; family < 2; ++family) {
        const std::string& to = web_addresses[family];
        EXPECT_EQ(connects_statelessly(network, daemon, to), rules.obstacle.empty());
        if (rules.refuses_outcasts) {
          EXPECT_FALSE(gets_an_echo(network.client, outcasts[family], to));
        }
      }
    }
  }

  [[nodiscard]] std::string metrics() const {
    return network.server.sh("curl -sf --noproxy '*' http://127.0.0.1:9464/metrics");
  }

  net::Network network;
  net::Server server{network.server, "[::]:80", net::serve_echo};
  net::Daemon daemon;
};

TEST(KernelFirewall, NftablesRulesOnSynsAloneLeaveTheSynsToLinux) {
  const std::string syn_drop = for_outcasts("FROM tcp dport 80 tcp flags & (syn|ack) == syn drop");
  Walled().expect({
      {nft(chain("input", syn_drop)), "of the nftables chain t input_ " + tells_syns},
      {nft(chain("prerouting", for_outcasts("FROM tcp flags syn drop"))), tells_syns},
      {nft(chain("input", "tcp flags != syn accept\n" + for_outcasts("FROM drop"))), tells_syns},
      {nft("chain inner {\n" + for_outcasts("FROM reject") + "}\nchain outer {\ngoto inner\n}\n" +
           chain("input", "tcp dport 1-1023 tcp flags syn jump outer")),
       "rule 1 of the nftables chain t input_"},
      {nft("chain web {\n" + syn_drop + "}\n" +
           chain("input", "tcp dport vmap { 22 : accept, 70-90 : jump web }")),
       "chain t web"},
      {nft("set ports { type inet_service; flags interval; elements = { 22, 79-80 }; }\n" +
           chain("input", for_outcasts("FROM tcp dport @ports tcp flags syn drop"))),
       tells_syns},
      {nft(chain("input", for_outcasts("FROM tcp flags syn meta mark set 7") + "meta mark 7 drop")),
       tells_syns},
      {nft(chain("input", for_outcasts("FROM tcp option maxseg size 1-1500 drop"))), tells_syns},
      {nft(chain("output", for_outcasts("FROM tcp flags & (syn|ack) == syn|ack drop", "daddr"))),
       tells_syns},
      {nft("chain in {\ntype filter hook ingress device srv0 priority 0\n" + syn_drop + "}"),
       tells_syns},
      {nft(chain("input", "tcp flags != syn ct state new drop")), demands_syns, false},
      {nft(chain("input", usual + "tcp dport 80 tcp flags syn accept\ndrop")), demands_syns, false},
  });
}

TEST(KernelFirewall, OrdinaryNftablesRulesLeaveTheServiceGuarded) {
  const std::string refusal = for_outcasts("FROM drop");
  const std::string zones =
      "chain allow {\ntcp dport { 22, 80 } ct state { new, untracked } accept\n}\n"
      "chain public {\n" +
      refusal + "jump allow\nreject with icmpx admin-prohibited\n}\n" +
      chain("input", usual +
                         "ct status dnat accept\niifname lo accept\nct state invalid drop\n"
                         "iifname vmap { srv0 : goto public, docker0 : accept }\nreject") +
      chain("forward", "tcp flags syn tcp option maxseg size set 1200");
  Walled().expect({
      {nft(zones), ""},
      {nft(zones + "chain nat {\ntype nat hook postrouting priority 100\n}"), ""},
      {nft(chain("input", for_outcasts("FROM ct state new drop"))), ""},
      {nft(chain("prerouting", "tcp dport 80 notrack") + chain("input", refusal)), ""},
      {nft(chain("input", "tcp flags syn counter log\n" + refusal)), ""},
      {nft(chain("input",
                 "tcp flags & (syn|fin) == syn|fin drop\ntcp flags == 0 drop\n" + refusal)),
       ""},
      {nft(chain("input", refusal + "tcp dport 80 accept\ntcp flags syn drop")), ""},
      {nft(chain("input",
                 "tcp dport { 22, 81-90 } tcp flags syn drop\n"
                 "iifname eth9 tcp flags syn drop\n"
                 "ip daddr 192.0.2.0/24 tcp flags syn drop\n"
                 "ip saddr . tcp dport { 198.18.0.0/24 . 20-79 } tcp flags syn drop") +
           "chain unused {\ntcp flags syn drop\n}"),
       "", false},
      {nft("flags dormant\n" + chain("input", "tcp flags syn drop")), "", false},
      {nft(chain("postrouting", "tcp flags syn tcp option maxseg size set rt mtu")), "", false},
  });
}

class KernelIptables : public testing::TestWithParam<const char*> {};
INSTANTIATE_TEST_SUITE_P(Kinds, KernelIptables, testing::Values("nft", "legacy"),
                         [](const auto& kind) { return std::string(kind.param); });

TEST_P(KernelIptables, RulesOnSynsAloneLeaveTheSynsToLinux) {
  const auto with = [](const std::string& commands) { return iptables(GetParam(), commands); };
  Walled().expect({
      {with("$t -A INPUT -s $x -p tcp --dport 80 --syn -j DROP"), "chain filter INPUT"},
      {with("$t -N a; $t -N b; $t -A INPUT -i srv+ -p tcp -m multiport --dports 22,70:90 -j a\n"
            "$t -A a -p tcp ! --syn -j RETURN; $t -A a -g b; $t -A b -s $x -j REJECT"),
       "chain filter a " + tells_syns},
      {with("$t -t raw -A PREROUTING -s $x -p tcp --syn -j DROP"), "chain raw PREROUTING"},
      {with("$t -A INPUT -s $x -p tcp --syn -m recent --set\n$t -A INPUT -m recent --rcheck -p "
            "tcp -j DROP"),
       tells_syns},
      {with("$t -A INPUT -p tcp ! --syn -m state --state NEW -j DROP"), demands_syns, false},
      {with("$t -t mangle -A OUTPUT -p tcp -j TCPOPTSTRIP --strip-options timestamp"), rewrites,
       false},
  });
}

TEST_P(KernelIptables, RulesAsUfwAndDockerWriteThemLeaveTheServiceGuarded) {
  const auto with = [](const std::string& commands) { return iptables(GetParam(), commands); };
  Walled().expect({
      {with(R"($t -P INPUT DROP; $t -N before; $t -N not-local; $t -N user
$t -A INPUT -j before
$t -A before -i lo -j ACCEPT
$t -A before -p ipv6-icmp -j ACCEPT
$t -A before -m conntrack --ctstate RELATED,ESTABLISHED -j ACCEPT
$t -A before -m conntrack --ctstate INVALID -j DROP
$t -A before -j not-local
$t -A not-local -m addrtype --dst-type LOCAL -j RETURN
$t -A not-local -m limit --limit 3/min -j LOG
$t -A not-local -j DROP
$t -A before -j user
$t -A user -s $x -m comment --comment outcast -j DROP
$t -A user -p tcp --dport 22 --syn -j ACCEPT
$t -A user -p tcp --dport 80 -m conntrack --ctstate NEW -m recent --set
$t -A user -p tcp --dport 80 -j ACCEPT)"),
       ""},
      {with(R"($t -t nat -N DOCKER
$t -t nat -A PREROUTING -m addrtype --dst-type LOCAL -j DOCKER
$t -t nat -A PREROUTING -p tcp -m addrtype ! --dst-type LOCAL -j REDIRECT --to-ports 3128
$t -t nat -A POSTROUTING ! -o docker0 -s $x -j MASQUERADE
$t -t nat -A DOCKER ! -i docker0 -p tcp --dport 8080 -j DNAT --to-destination $x
$t -t nat -A DOCKER -d $x -p tcp --dport 80 -j DNAT --to-destination $x
$t -t mangle -A POSTROUTING -p tcp --tcp-flags SYN,RST SYN -j TCPMSS --clamp-mss-to-pmtu
$t -A FORWARD -p tcp --syn -j DROP)"),
       "", false},
  });
}

TEST_P(KernelIptables, ARuleThatIsAddedLaterIsNoticedAndSoIsItsRemoval) {
  const Walled host;
  const auto change = [&](const char* verb) {
    host.network.server.sh(
        fmt::format("iptables-{} {} INPUT -s 198.18.0.3 -p tcp --syn -j DROP", GetParam(), verb));
  };
  change("-A");
  ASSERT_TRUE(net::eventually([&] { return !obstacles(host.daemon).empty(); }));
  EXPECT_FALSE(gets_an_echo(host.network.client, outcasts[0], web_v4));
  EXPECT_TRUE(connects_statelessly(host.network, host.daemon, web_v6));
  change("-D");
  ASSERT_TRUE(net::eventually([&] { return obstacles(host.daemon).empty(); }));
  EXPECT_TRUE(connects_statelessly(host.network, host.daemon, web_v4));
}

TEST(KernelFirewall, AnObstacleIsReportedEverywhereAndEachRemedyWorks) {
  const Walled host;
  const std::string rule = nft(chain("input", "ip saddr 198.18.0.3 tcp flags syn drop"));
  host.install(rule);
  for (const std::string& text :
       {host.daemon.log(), host.daemon.must({"status"}), host.daemon.cli({"doctor"}).out}) {
    EXPECT_THAT(text, AllOf(HasSubstr("rule 1 of the nftables chain t input_ " + tells_syns),
                            HasSubstr("`ct state new`"), HasSubstr(R"(firewall = "ignore")")));
  }
  EXPECT_THAT(host.metrics(), HasSubstr(R"(syngate_service_obstructed{service="web"} 1)"));

  host.expect({{nft(chain("input", for_outcasts("FROM ct state new drop"))), ""}});
  EXPECT_THAT(host.metrics(), HasSubstr(R"(syngate_service_obstructed{service="web"} 0)"));
  EXPECT_THAT(host.daemon.log(), HasSubstr("web: no obstacle is left"));

  host.daemon.configure(web(stateless + "firewall = 'ignore'\n"));
  const std::string strict = "tcp flags != syn ct state new drop";
  host.expect({{rule, "", false},
               {nft(chain("input", strict)), demands_syns, false},
               {nft(chain("input", "tcp dport 80 accept\n" + strict)), "", false}});
}

TEST(KernelFirewall, ACalmServiceRefusesTheSameSources) {
  const Walled host("");
  host.install(nft(chain("input", for_outcasts("FROM tcp flags syn drop"))));
  for (std::size_t family = 0; family < 2; ++family) {
    EXPECT_FALSE(gets_an_echo(host.network.client, outcasts[family], web_addresses[family]));
    EXPECT_FALSE(connects_statelessly(host.network, host.daemon, web_addresses[family]));
  }
}

TEST(KernelFirewall, AnMssClampIsHonouredInBothDirections) {
  const Walled host;
  for (const char* hook : {"input", "output"}) {
    host.install(nft(chain(hook, "tcp flags syn tcp option maxseg size set 1000")));
    EXPECT_THAT(obstacles(host.daemon), HasSubstr(rewrites));
    const auto client = net::Socket::connect(host.network.client, web_v4);
    ASSERT_EQ(client.echo("ping"), "ping");
    if (hook == std::string("output")) {
      EXPECT_EQ(client.info().tcpi_snd_mss, 1000 - 12);
    } else {
      EXPECT_THAT(host.network.server.sh("ss -Hti state established"), HasSubstr(" mss:988 "));
    }
  }
}

TEST(KernelFirewall, ASetsNewElementCountsAndOnlyItsAddressIsLeftToLinux) {
  const Walled host;
  host.network.server.sh("ip addr add 198.18.0.4/24 dev srv0");
  host.install(nft("set strict { type ipv4_addr . inet_service; }\n" +
                   chain("input",
                         "ip daddr . tcp dport @strict ip saddr 198.18.0.3 "
                         "tcp flags syn drop")));
  EXPECT_EQ(obstacles(host.daemon), "");
  host.network.server.sh("nft add element inet t strict '{ 198.18.0.4 . 80 }'");
  ASSERT_TRUE(net::eventually([&] { return !obstacles(host.daemon).empty(); }));
  EXPECT_THAT(obstacles(host.daemon), AllOf(HasSubstr("198.18.0.4:80"), Not(HasSubstr(web_v4))));
  EXPECT_FALSE(gets_an_echo(host.network.client, outcasts[0], "198.18.0.4:80"));
  EXPECT_FALSE(connects_statelessly(host.network, host.daemon, "198.18.0.4:80"));
  EXPECT_TRUE(connects_statelessly(host.network, host.daemon, web_v4));
}

TEST(KernelFirewall, AFirstSegmentWithFinDoesNotSlipPastARuleOnNewConnections) {
  const net::Network network;
  const net::Listener listener(network.server, web_v4);
  network.server.sh(nft(chain("input", "ct state new counter drop")));
  const net::Daemon daemon(network.server, web(stateless));
  Tap tap(network);
  Peer peer(tap, {});
  peer.syn();
  peer.send({.flags = wire::fin | wire::ack, .data = "conntrack calls this invalid"});
  EXPECT_TRUE(daemon.reaches("bad_flags"));
  EXPECT_FALSE(has_connection(listener));
}

}  // namespace
}  // namespace syngate::kernel_test
