// The host's network changes under running connections.

#include "fixture.hpp"

namespace syngate::runtime_test {
namespace {

class Changes : public Bed {
 protected:
  using Bed::Bed;

  /// Echoes a stream, and runs `change` once in the middle of it.
  static void expect_whole_across(const Socket& socket, const std::function<void()>& change) {
    constexpr std::size_t size = 8 * mebibyte;
    bool changed = false;
    const auto result = net::echo_pattern(socket, size, [&](std::size_t received) {
      if (received >= size / 16 && !std::exchange(changed, true)) change();
    });
    EXPECT_EQ(result, net::whole(size));
  }
};

TEST_F(Changes, StreamsFollowANewMacAddressAtEitherEnd) {
  network.server.set_sysctl("net.ipv4.conf.srv0.arp_notify", "1");
  network.client.set_sysctl("net.ipv4.conf.cli0.arp_notify", "1");
  const net::Server far(network.client, "198.18.0.1:7", net::serve_echo);
  start(service(7, "echo") + forward(9000, "198.18.0.1:7"));
  expect_whole_across(call(7),
                      [&] { network.client.sh("ip link set cli0 address 02:00:00:00:00:01"); });
  expect_whole_across(call_local(9000),
                      [&] { network.client.sh("ip link set cli0 address 02:00:00:00:00:02"); });
  expect_whole_across(call(7),
                      [&] { network.server.sh("ip link set srv0 address 02:00:00:00:00:03"); });
}

TEST_F(Changes, AnOutgoingStreamMovesToANewGateway) {
  network.client.sh(R"(ip -batch - <<END
    address add 10.0.0.1/32 dev lo
    link add link cli0 name first up type macvlan
    link add link cli0 name second up type macvlan
    address add 198.18.0.11/32 dev first
    address add 198.18.0.12/32 dev second
END)");
  network.client.set_sysctl("net.ipv4.conf.all.arp_ignore", "1");
  network.server.sh("ip route add 10.0.0.0/8 via 198.18.0.11");
  const net::Server far(network.client, "10.0.0.1:7", net::serve_echo);
  start(forward(9000, "10.0.0.1:7"));
  expect_whole_across(call_local(9000), [&] {
    network.client.sh("ip link delete first");
    network.server.sh("ip route replace 10.0.0.0/8 via 198.18.0.12");
  });
}

TEST_F(Changes, StreamsSurviveALowerMtuAndNewOnesUseAHigherOne) {
  start(service(7, "echo"));
  const auto set_mtu = [&](const std::string& mtu) {
    network.client.sh("ip link set cli0 mtu " + mtu);
    network.server.sh("ip link set srv0 mtu " + mtu);
  };
  expect_whole_across(call(7), [&] { set_mtu("1280"); });
  set_mtu("3000");
  EXPECT_TRUE(net::eventually([&] { return call(7).info().tcpi_snd_mss > 2900; }));
  EXPECT_EQ(net::echo_pattern(call(7), mebibyte), net::whole(mebibyte));
  EXPECT_EQ(daemon->counter("rx_dropped"), 0U);
}

TEST_F(Changes, AddressesAddedLaterAreServed) {
  start(service(7, "echo"));
  network.server.sh(
      "ip address add 198.18.0.3/24 dev srv0; ip address add 2001:db8::3/64 dev srv0");
  for (const char* to : {"198.18.0.3:7", "[2001:db8::3]:7"}) {
    ASSERT_TRUE(opens(to));
    EXPECT_EQ(Socket::connect(network.client, to).echo("new"), "new");
  }
}

TEST_F(Changes, TheDaemonFailsWhenItsOnlyInterfaceStaysAway) {
  start(service(7, "echo"));
  network.server.sh("ip link delete srv0");
  const auto outcome = daemon->wait();
  EXPECT_EQ(outcome.status, 1);
  EXPECT_THAT(outcome.err, testing::HasSubstr("srv0 is gone"));
}

class Jumbo : public Bed {
 protected:
  Jumbo() : Bed({.queues = 2, .mtu = 9000}) {}
};

TEST_F(Jumbo, FramesLargerThanAChunkWorkBothWaysAndAcrossWorkers) {
  const net::Server far(network.client, "198.18.0.1:7", net::serve_echo);
  start(service(7, "echo") + forward(9000, "198.18.0.1:7"));
  const auto client = call(7);
  EXPECT_EQ(net::echo_pattern(client, 4 * mebibyte), net::whole(4 * mebibyte));
  EXPECT_GT(client.info().tcpi_snd_mss, 8900U);
  EXPECT_GT(client.info().tcpi_rcv_mss, 8900U);
  for (int i = 0; i < 8; ++i) {
    EXPECT_EQ(net::echo_pattern(call_local(9000), mebibyte / 4), net::whole(mebibyte / 4));
  }
  EXPECT_EQ(daemon->counter("rx_dropped") + daemon->counter("drop_checksum"), 0U);
}

}  // namespace
}  // namespace syngate::runtime_test
