// Replies follow the host's routes and neighbours, and so does their MSS.
#include <netinet/in.h>

#include "both_backends.hpp"
#include "frames/frames.hpp"
#include "net/capture.hpp"
#include "net/load.hpp"

namespace syngate::runtime_test {
namespace {

constexpr const char* vip_v4 = "192.0.2.1";
constexpr const char* vip_v6 = "2001:db8:f::1";
/// The client has them too, and the server reaches them through a gateway.
constexpr const char* far_v4 = "198.19.200.1";
constexpr const char* far_v6 = "2001:db8:1::c001";

class Replies : public BothBackends {
 protected:
  Replies() {
    network.server.sh(
        fmt::format("ip address add {}/32 dev lo; ip address add {}/128 dev lo", vip_v4, vip_v6));
    network.client.sh(
        fmt::format("ip address add {}/32 dev lo; ip address add {}/128 dev lo", far_v4, far_v6));
  }

  /// A second link, on which the server has 198.18.1.2 and 2001:db8:2::2.
  void add_second_link() const {
    net::add_veth({network.client, "cli1"}, {network.server, "srv1"});
    network.client.sh(
        "ip address add 198.18.1.1/24 dev cli1; ip address add 2001:db8:2::1/64 dev cli1");
    network.server.sh(
        "ip address add 198.18.1.2/24 dev srv1; ip address add 2001:db8:2::2/64 dev srv1");
  }

  void route_vips_by(const std::string& v4, const std::string& v6) const {
    network.client.sh(fmt::format("ip route replace {} via {}; ip route replace {} via {}", vip_v4,
                                  v4, vip_v6, v6));
  }

  /// The client takes no TCP on that device.
  void close_way_back(const std::string& device) const {
    network.client.sh("nft 'table inet t { chain c { type filter hook input priority 0; iifname " +
                      device + " meta l4proto tcp drop; }; }'");
  }

  void expect_both_families_served() const {
    EXPECT_TRUE(serves(vip_v4, {.source = far_v4}));
    EXPECT_TRUE(serves(vip_v6, {.source = far_v6}));
  }

  struct Sizes {
    unsigned announced = 0;
    std::size_t sent = 0;  ///< The most in one segment, with its options.
  };

  [[nodiscard]] Sizes sizes_of(const char* address, const char* source) const {
    net::Capture capture(network.client_end());
    EXPECT_TRUE(serves(address, {.source = source}));
    Sizes sizes;
    for (const auto& frame : capture.frames()) {
      // Only these two are TCP from the server.
      if (frame[frame[12] == 8 ? 23 : 20] != IPPROTO_TCP) continue;
      const frames::Segment segment = frames::parse(frame);
      if (segment.source.port != 80) continue;
      sizes.sent = std::max(sizes.sent, segment.payload.size() + segment.options.size());
      if (const auto mss = segment.option(2))
        sizes.announced = frames::read<std::uint16_t>(*mss, 0);
    }
    return sizes;
  }
};

SYNGATE_ON_BOTH_BACKENDS(Replies);

TEST_P(Replies, BypassABalancerThatCarriesNothingBack) {
  const net::Namespace balancer;
  net::add_veth({network.client, "port0"}, {balancer, "eth0"});
  network.client.sh(R"(ip link add hub type bridge mcast_snooping 0; ip address flush dev cli0
    ip link set cli0 master hub; ip link set port0 master hub; ip link set hub up
    ip address add 198.18.0.1/24 dev hub; ip address add 2001:db8::1/64 dev hub)");
  balancer.sh(
      fmt::format(R"(ip address add 198.18.0.50/24 dev eth0; ip address add 2001:db8::50/64 dev eth0
    sysctl -q net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1
    ip route add {0} via 198.18.0.2; ip route add {1} via 2001:db8::2
    nft 'table inet t {{ chain a {{ type filter hook forward priority 0; tcp sport 80 drop; }}
      chain b {{ type filter hook output priority 0; icmp type redirect drop; icmpv6 type nd-redirect drop; }}; }}')",
                  vip_v4, vip_v6));
  route_vips_by("198.18.0.50", "2001:db8::50");
  for (const char* attach : {"native", "tc"}) {
    SCOPED_TRACE(attach);
    serve(fmt::format("attach = '{}'", attach));
    // The first finds the gateway unknown, and the second known. So it is with a client on the
    // link.
    for (const bool on_link : {false, true}) {
      network.server.sh("ip neighbour flush dev srv0 nud all");
      for (int round = 0; round < 2; ++round) {
        EXPECT_TRUE(serves(vip_v4, {.source = on_link ? net::client_v4 : far_v4}));
        EXPECT_TRUE(serves(vip_v6, {.source = on_link ? net::client_v6 : far_v6}));
      }
    }
    if (stateless())
      EXPECT_LT(daemon->counter("/gate/reply_via_linux"), daemon->counter("/gate/syn_cookie"));
  }
}

TEST_P(Replies, LeaveByTheUplinkWhenRequestsComeThroughATunnel) {
  for (const bool client : {true, false}) {
    (client ? network.client : network.server)
        .sh(fmt::format(
            R"(ip link add vx0 up type vxlan id 7 dstport 4789 local 198.18.0.{0} remote 198.18.0.{1}
           ip address add 198.18.7.{0}/24 dev vx0; ip address add 2001:db8:7::{0}/64 dev vx0)",
            client ? 1 : 2, client ? 2 : 1));
  }
  route_vips_by("198.18.7.2", "2001:db8:7::2");
  close_way_back("vx0");
  serve("interface = 'vx0'\nattach = 'auto'");
  expect_both_families_served();
}

TEST_P(Replies, FollowARuleForTheirSourceOutOfAnotherInterface) {
  add_second_link();
  route_vips_by(net::server_v4, net::server_v6);
  network.server.sh(fmt::format(R"(ip route add 198.19.0.0/16 via 198.18.1.1 table 7
    ip route add 2001:db8:1::/48 via 2001:db8:2::1 table 7
    ip rule add from {} table 7; ip -6 rule add from {} table 7)",
                                vip_v4, vip_v6));
  for (const char* attach : {"native", "generic", "tc"}) {
    SCOPED_TRACE(attach);
    serve(fmt::format("attach = '{}'", attach));
    net::Capture second({network.client, "cli1"});
    EXPECT_TRUE(serves(net::server_v4, {.source = far_v4}));
    EXPECT_EQ(second.decode(), "");
    net::Capture first(network.client_end());
    expect_both_families_served();
    EXPECT_EQ(first.decode("tcp src port 80 and not host 198.18.0.2"), "");
  }
}

TEST_P(Replies, ReturnToTheSenderIfAMultipathOrMarkedRouteLeadsThere) {
  add_second_link();
  route_vips_by(net::server_v4, net::server_v6);
  close_way_back("cli1");
  network.server.sh(R"(ip route replace 198.19.0.0/16 nexthop via 198.18.1.1 nexthop via 198.18.0.1
    ip route replace 2001:db8:1::/112 via 2001:db8:2::1
    ip route add 2001:db8:1::/48 via 2001:db8::1 table 7; ip -6 rule add fwmark 7 table 7
    ip rule add fwmark 7 table 7; ip route add 198.19.0.0/16 via 198.18.0.1 table 7
    nft 'table inet t { chain c { type route hook output priority mangle; tcp sport 80 meta mark set 7; }; }')");
  serve({}, "firewall = 'ignore'");
  ASSERT_TRUE(serves(net::server_v4));
  ASSERT_TRUE(serves(net::server_v6));
  expect_both_families_served();
}

TEST_P(Replies, AreNotSentIntoABlackhole) {
  network.server.sh("ip route add blackhole 198.19.200.0/24");
  serve();
  net::Capture capture(network.client_end());
  const Socket client = call(80, {.source = far_v4, .await_handshake = false});
  ASSERT_TRUE(net::counts(network.client, "TcpExtTCPSynRetrans"));
  EXPECT_EQ(daemon->counter("/gate/no_route") > 0, stateless());
  EXPECT_EQ(capture.decode("tcp src port 80"), "");
  network.server.sh("ip route delete blackhole 198.19.200.0/24");
  EXPECT_TRUE(net::echoes(client));
}

TEST_P(Replies, AnnounceTheAdvmssOrMtuOfTheirRoute) {
  network.server.sh(R"(ip route replace 198.19.0.0/16 via 198.18.0.1 advmss 1400
    ip route replace 2001:db8:1::/112 via 2001:db8::1 mtu 1400)");
  serve();
  const Sizes by_advmss = sizes_of(net::server_v4, far_v4);
  EXPECT_EQ(by_advmss.announced, 1400U);
  EXPECT_EQ(by_advmss.sent, 1460U);
  const Sizes by_mtu = sizes_of(net::server_v6, far_v6);
  EXPECT_EQ(by_mtu.announced, 1340U);
  EXPECT_EQ(by_mtu.sent, 1340U);
  EXPECT_EQ(sizes_of(net::server_v4, net::client_v4).announced, 1460U);
}

TEST_P(Replies, KeepToTheServicesMssBothWays) {
  serve({}, "mss = 1400");
  for (const bool v4 : {true, false}) {
    const Sizes sizes = v4 ? sizes_of(net::server_v4, far_v4) : sizes_of(net::server_v6, far_v6);
    EXPECT_EQ(sizes.announced, 1400U);
    EXPECT_LE(sizes.sent, 1400U);
    EXPECT_GE(sizes.sent, 1220U);  // Linux's cookie has coarse steps.
  }
}

class ForgedNeighbours : public Bed, public testing::WithParamInterface<bool> {};

INSTANTIATE_TEST_SUITE_P(, ForgedNeighbours, testing::Bool(),
                         [](const auto& mode) { return mode.param ? "Stateless" : "Calm"; });

TEST_P(ForgedNeighbours, AreLookedForOnlyAtALimitedRate) {
  network.server.sh("ip route replace 198.19.0.0/16 dev srv0");
  start(service(80, "echo", GetParam() ? net::always_stateless : "half_open_threshold = 100000"));
  const auto began = net::Clock::now();
  net::Load(network, {.count = 3000, .per_second = net::lossless_rate(5000)}).wait();
  ASSERT_TRUE(daemon->reaches(GetParam() ? "/gate/neighbour_limit" : "solicitations_limited", 100));
  const auto asked =
      std::stol(network.server.sh("ip neighbour show nud all to 198.19.0.0/16 | wc -l"));
  const auto seconds = std::chrono::ceil<std::chrono::seconds>(net::Clock::now() - began).count();
  EXPECT_GT(asked, 0);
  EXPECT_LE(asked, 64 * (seconds + 1) + 1);
  EXPECT_TRUE(net::echoes(call(80)));
}

class ForwardsMss : public Bed {};

TEST_F(ForwardsMss, IsAnnouncedAndKept) {
  const net::Listener listener(network.client, "198.18.0.1:90");
  start(forward(9000, "198.18.0.1:90", "mss = 1000"));
  const Socket local = call_local(9000);
  local.send(net::pattern(20'000));
  const Socket far = listener.accept();
  EXPECT_EQ(far.receive(20'000), net::pattern(20'000));
  constexpr unsigned timestamps = 12;
  EXPECT_EQ(far.info().tcpi_snd_mss, 1000 - timestamps);
  EXPECT_EQ(far.info().tcpi_rcv_mss, 1000 - timestamps);
}

}  // namespace
}  // namespace syngate::runtime_test
