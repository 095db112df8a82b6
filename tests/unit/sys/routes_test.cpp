#include "sys/routes.hpp"

#include <arpa/inet.h>
#include <gtest/gtest.h>
#include <linux/fib_rules.h>

#include <sstream>

#include "net/network.hpp"
#include "sys/netlink.hpp"

namespace syngate::sys {
namespace {

class RoutesTest : public testing::Test {
 protected:
  Routes load() const {
    Netlink netlink = network.server.run([] { return Netlink(NETLINK_ROUTE); });
    return read_routes(netlink, read_links(netlink));
  }

  /// "direct", a gateway, or "none".
  static std::string way(const Routes& routes, const char* from, const char* to) {
    const Route* const route = routes.find(Address::parse(from), *Address::parse(to));
    if (route == nullptr) return "none";
    return route->gateway ? route->gateway->to_string() : "direct";
  }

  std::string kernels_way(const char* from, const char* to) const {
    const auto answer = network.server.exec({"ip", "route", "get", to, "from", from});
    if (answer.status != 0 || answer.out.starts_with("local")) return "none";
    std::istringstream words(answer.out);
    for (std::string word; words >> word;) {
      if (word != "via") continue;
      while (words >> word && word == "inet6") continue;
      return word;
    }
    return "direct";
  }

  net::Network network;
};

TEST_F(RoutesTest, AgreeWithTheKernelOnPrefixesMetricsAndRules) {
  network.server.sh(R"(ip -batch - <<END
    address add 198.18.0.3/24 dev srv0
    route add 10.0.0.0/8 via 198.18.0.10
    route add 10.1.0.0/17 via 198.18.0.11 metric 20
    route add 10.1.0.0/17 via 198.18.0.12 metric 10
    route add 10.4.0.0/16 via 198.18.0.16
    route append 10.4.0.0/16 via 198.18.0.15
    route add 2001:db8:7::/48 dev srv0 pref low
    route append 2001:db8:7::/48 via 2001:db8::17 pref high
    neighbour add 2001:db8::17 lladdr 02:00:00:00:00:17 dev srv0
    route add blackhole 10.2.0.0/16
    route add 10.3.0.0/16 via inet6 2001:db8::13 dev srv0
    route add 2001:db8:5::/48 via 2001:db8::14
    route add unreachable 2001:db8:5:1::/64
    route add 10.0.0.0/8 via 198.18.0.20 table 1000
    route add throw 10.1.0.0/16 table 1000
    route add 10.0.0.0/8 via 198.18.0.30 table 7
    route add 10.7.7.0/24 via 198.18.0.31 table 7
    rule add priority 10 fwmark 5 table 7
    rule add priority 20 table 7 suppress_prefixlength 8
    rule add priority 30 to 10.8.0.0/16 goto 32766
    rule add priority 40 to 10.9.0.0/16 prohibit
    rule add priority 50 from 198.18.0.3 table 1000
END)");
  const Routes routes = load();
  for (const char* from : {"198.18.0.2", "198.18.0.3"}) {
    for (const char* to :
         {"198.18.0.1", "198.18.0.3", "10.0.0.1", "10.1.127.255", "10.1.128.0", "10.2.0.1",
          "10.3.0.1", "10.4.0.1", "10.4.0.2", "10.7.7.7", "10.8.0.1", "10.9.0.1", "11.0.0.1"}) {
      EXPECT_EQ(way(routes, from, to), kernels_way(from, to)) << from << " to " << to;
    }
  }
  for (const char* to : {"2001:db8::1", "2001:db8:5::1", "2001:db8:5:1::1", "2001:db8:6::1",
                         "2001:db8:7::1", "2001:db8:7::2"}) {
    EXPECT_EQ(way(routes, net::server_v6, to), kernels_way(net::server_v6, to)) << to;
  }
  EXPECT_EQ(way(routes, "198.18.0.3", "10.0.0.1"), "198.18.0.20");
}

TEST_F(RoutesTest, AgreeWithTheKernelOnSelectorsThatAreNewerThanTheHeaders) {
  network.server.sh(R"(ip -batch - <<END
    route add 2001:db8:5::/48 via 2001:db8::10
    route add 2001:db8:5::/48 via 2001:db8::11 table 7
END)");
  constexpr std::uint16_t dscp = 25;
  constexpr std::uint16_t flow_label = 26;
  Netlink netlink = network.server.run([] { return Netlink(NETLINK_ROUTE); });
  // A kernel that does not know a selector ignores it, and the rule then matches everything.
  for (const auto& [selector, value] : {std::pair(dscp, 46), {dscp, 0}, {flow_label, 5}}) {
    NetlinkRequest rule(RTM_NEWRULE, NLM_F_CREATE,
                        fib_rule_hdr{.family = AF_INET6, .table = 7, .action = FR_ACT_TO_TBL});
    if (selector == dscp) {
      mnl_attr_put_u8(rule.header(), dscp, static_cast<std::uint8_t>(value));
    } else {
      mnl_attr_put_u32(rule.header(), flow_label, htonl(static_cast<std::uint32_t>(value)));
      mnl_attr_put_u32(rule.header(), flow_label + 1, htonl(0xfffff));
    }
    netlink.request(rule, "add a rule");
    EXPECT_EQ(way(load(), net::server_v6, "2001:db8:5::1"),
              kernels_way(net::server_v6, "2001:db8:5::1"))
        << selector << ' ' << value;
    network.server.sh("ip -6 rule delete table 7");
  }
}

TEST_F(RoutesTest, ThroughOneInterfaceUseOnlyItsNextHops) {
  net::add_veth({network.server, "other0"}, {network.client, "other1"});
  network.server.sh(R"(ip -batch - <<END
    address add 198.18.1.2/24 dev other0
    route add 10.0.0.0/8 nexthop via 198.18.0.10 nexthop via 198.18.1.1 nexthop via 198.18.0.11
END)");
  EXPECT_EQ(way(load(), net::server_v4, "198.18.1.1"), "direct");
  const Routes routes = load().through({network.server_end().index()});
  EXPECT_EQ(way(routes, net::server_v4, "198.18.1.1"), "none");
  const std::set<std::string> used{way(routes, net::server_v4, "10.0.0.1"),
                                   way(routes, net::server_v4, "10.0.0.2"),
                                   way(routes, net::server_v4, "10.0.0.3")};
  EXPECT_EQ(used, (std::set<std::string>{"198.18.0.10", "198.18.0.11"}));
  EXPECT_TRUE(routes.is_local(*Address::parse("198.18.1.2")));
  EXPECT_FALSE(routes.is_local(*Address::parse("198.18.1.1")));
}

TEST(Routes, AnIpv6DefaultRouteDoesNotCoverIpv4) {
  const Routes routes({}, {{.table = 254}});
  EXPECT_NE(routes.find({}, *Address::parse("2001:db8::1")), nullptr);
  EXPECT_EQ(routes.find({}, *Address::parse("192.0.2.1")), nullptr);
}

}  // namespace
}  // namespace syngate::sys
