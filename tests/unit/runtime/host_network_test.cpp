#include "runtime/host_network.hpp"

#include <gmock/gmock.h>

#include <mutex>

#include "net/network.hpp"
#include "net/wait.hpp"

namespace syngate::runtime {
namespace {

using HopState = engine::NextHop::State;

Address ip(const char* text) { return *Address::parse(text); }

class HostNetworkTest : public testing::Test {
 protected:
  void SetUp() override {
    monitor->start([this](const sys::NetworkSnapshot& snapshot) {
      const std::lock_guard lock(mutex);
      host.install(view_of(snapshot));
    });
  }
  void TearDown() override { monitor->stop(); }

  [[nodiscard]] NetworkView view_of(const sys::NetworkSnapshot& snapshot) const {
    return {snapshot, {index}, std::make_shared<sys::Routes>(snapshot.routes->through({index}))};
  }
  engine::NextHop hop_to(const char* remote, bool solicit) {
    const Flow flow{{ip(ip(remote).is_v4() ? net::server_v4 : net::server_v6)}, {ip(remote)}};
    return host.next_hop(flow, nullptr, solicit ? engine::Solicit::yes : engine::Solicit::no);
  }

  template <typename Condition>
  bool soon(Condition condition) {
    return net::eventually([&] {
      const std::lock_guard lock(mutex);
      return condition();
    });
  }
  /// Asks as the engine does: once, and then again whenever the generation changes.
  bool hop_becomes(const char* remote, HopState state) {
    std::optional<std::uint32_t> asked_at;
    return soon([&] {
      if (std::exchange(asked_at, host.generation()) == host.generation()) return false;
      hop = hop_to(remote, true);
      return hop.state == state;
    });
  }

  net::Network network;
  int index = network.server_end().index();
  std::unique_ptr<sys::NetworkMonitor> monitor =
      network.server.run([] { return std::make_unique<sys::NetworkMonitor>(); });
  Counters counters;
  HostNetwork host{*monitor, view_of(monitor->snapshot()), 1, counters};
  std::mutex mutex;
  engine::NextHop hop;
};

TEST_F(HostNetworkTest, HasTheKernelResolveNeighboursOfBothFamilies) {
  network.server.sh("ip neighbour flush dev srv0 nud all");
  for (const char* remote : {net::client_v4, net::client_v6}) {
    ASSERT_TRUE(hop_becomes(remote, HopState::ready)) << remote;
    EXPECT_EQ(hop.link.destination, network.client_end().mac());
    EXPECT_EQ(hop.link.source, network.server_end().mac());
  }
}

TEST_F(HostNetworkTest, ASilentNeighbourIsUnreachableUntilItAppears) {
  network.server.set_sysctl("net.ipv4.neigh.srv0.retrans_time_ms", "20");
  EXPECT_TRUE(hop_becomes("198.18.0.77", HopState::resolving));
  EXPECT_TRUE(hop_becomes("198.18.0.77", HopState::unreachable));
  network.client.sh("ip address add 198.18.0.77/24 dev cli0");
  EXPECT_TRUE(hop_becomes("198.18.0.77", HopState::ready));
}

TEST_F(HostNetworkTest, AStaleNeighbourIsUsedAndThenCorrected) {
  network.server.set_sysctl("net.ipv4.neigh.srv0.retrans_time_ms", "20");
  network.server.set_sysctl("net.ipv4.neigh.srv0.delay_first_probe_time", "0");
  network.server.sh("ip neighbour replace 198.18.0.1 lladdr 02:00:00:00:00:99 nud stale dev srv0");
  const auto reaches = [&](const wire::Mac& mac, bool solicit) {
    return soon([&] { return hop_to(net::client_v4, solicit).link.destination == mac; });
  };
  EXPECT_TRUE(reaches({2, 0, 0, 0, 0, 0x99}, false));
  EXPECT_TRUE(reaches(network.client_end().mac(), true));
}

TEST_F(HostNetworkTest, APermanentNeighbourStaysPermanent) {
  network.server.sh("ip neighbour add 198.18.0.9 lladdr 02:00:00:00:00:09 dev srv0");
  ASSERT_TRUE(hop_becomes("198.18.0.9", HopState::ready));
  monitor->solicit({index, ip("198.18.0.9")});
  ASSERT_TRUE(hop_becomes(net::client_v4, HopState::ready));
  EXPECT_THAT(network.server.sh("ip neighbour show 198.18.0.9"), testing::HasSubstr("PERMANENT"));
}

TEST_F(HostNetworkTest, FollowsARoutesGatewayMtuAndRemoval) {
  EXPECT_TRUE(hop_becomes("10.0.0.1", HopState::unreachable));
  network.server.sh("ip route add 10.0.0.0/8 via 198.18.0.1 mtu 1300");
  ASSERT_TRUE(hop_becomes("10.0.0.1", HopState::ready));
  EXPECT_EQ(hop.link.destination, network.client_end().mac());
  EXPECT_EQ(hop.mtu, 1300);
  // The kernel announces no removal of these routes.
  network.server.sh("ip link set srv0 down");
  EXPECT_TRUE(soon([&] { return !host.source_for(ip("10.0.0.1")); }));
}

TEST_F(HostNetworkTest, ChoosesTheSourceThatTheKernelWould) {
  network.server.sh(R"(ip -batch - <<END
    address add 198.18.5.200/24 dev srv0
    address add 198.18.5.2/24 dev srv0
    address add 2001:db8:5::200/64 dev srv0
    address add 2001:db8:5::2/64 dev srv0 preferred_lft 0
    route add 10.0.0.0/8 via 198.18.5.1
    route add 11.0.0.0/8 via 198.18.5.1 src 198.18.0.2
END)");
  ASSERT_TRUE(soon([&] { return host.source_for(ip("11.0.0.1")) == ip(net::server_v4); }));
  EXPECT_TRUE(soon([&] { return host.source_for(ip("10.0.0.1")) == ip("198.18.5.200"); }));
  EXPECT_TRUE(soon([&] { return host.source_for(ip("2001:db8:5::1")) == ip("2001:db8:5::200"); }));
  EXPECT_TRUE(soon([&] { return host.source_for(ip(net::client_v6)) == ip(net::server_v6); }));
}

TEST_F(HostNetworkTest, FollowsAddressesAndTheMtu) {
  network.server.sh("ip link set srv0 mtu 1300; ip address add 192.0.2.9/32 dev lo");
  EXPECT_TRUE(soon([&] { return host.mtu({}) == 1300 && host.has_address(ip("192.0.2.9")); }));
  network.server.sh("ip link set srv0 mtu 9000; ip address delete 192.0.2.9/32 dev lo");
  EXPECT_TRUE(soon([&] { return host.mtu({}) == 9000 && !host.has_address(ip("192.0.2.9")); }));
}

}  // namespace
}  // namespace syngate::runtime
