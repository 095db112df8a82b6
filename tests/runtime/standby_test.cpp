// A standby that sees its master's frames, as when a switch floods them.
#include "fixture.hpp"

namespace syngate::runtime_test {
namespace {

class Standby : public Bed, public testing::WithParamInterface<const char*> {};

INSTANTIATE_TEST_SUITE_P(, Standby, testing::Values("echo", "kernel"),
                         [](const auto& backend) { return std::string(backend.param); });

TEST_P(Standby, LeavesTheMastersConnectionsAlone) {
  const net::Namespace master;
  net::add_veth({network.client, "port0"}, {master, "eth0"});
  master.sh("ip address add 198.18.0.100/24 dev eth0");
  network.client.sh(
      "ip link add hub type bridge; ip address flush dev cli0; ip address add 198.18.0.1/24 dev "
      "hub\n"
      "for port in cli0 port0; do ip link set $port master hub\n"
      "  ip link set $port type bridge_slave learning off; done; ip link set hub up");
  const net::Server served(master, "[::]:80", net::serve_echo);
  const net::Server unused(network.server, "[::]:80", net::serve_echo);
  for (const char* mode : {"auto", "always"}) {
    start(std::string("[[service]]\nname = 'vip'\nlisten = '198.18.0.100:80'\nbackend = '") +
          GetParam() + "'\nsyn_cookies = '" + mode + "'\n");
    EXPECT_TRUE(net::echoes(Socket::connect(network.client, "198.18.0.100:80")));
    EXPECT_GT(daemon->counter("not_ours"), 20U);
    for (const char* reason : {"syn", "syn_cookie", "stray", "bad_cookie", "kernel_segment"}) {
      EXPECT_EQ(daemon->counter(std::string("/gate/") + reason), 0U) << reason;
    }
  }
  EXPECT_EQ(served.accepted(), 2U);
}

}  // namespace
}  // namespace syngate::runtime_test
