// How the daemon sends in bulk: the choice of congestion control, pacing and large sends.
#include <nlohmann/json.hpp>

#include <thread>

#include "fixture.hpp"

namespace syngate::runtime_test {
namespace {

using namespace std::chrono_literals;

class Sending : public Bed {
 protected:
  Sending() : Bed({.offloads = true}) {}

  nlohmann::json only_subflow() {
    return daemon->json({"connections"}).at("connections").at(0).at("subflows").at(0);
  }
  std::string algorithm_of_a_new_flow(std::uint16_t port) {
    EXPECT_TRUE(all_closed());
    const auto client = call(port);
    EXPECT_TRUE(net::answers(client));
    return only_subflow().at("congestion");
  }
  void expect_large_sends_of_every_kind() {
    for (const char* address : {net::server_v4, net::server_v6}) {
      for (const bool mptcp : {false, true}) {
        const auto before = daemon->counter("large_sends");
        const auto client =
            Socket::connect(network.client, net::endpoint(address, 7), {.mptcp = mptcp});
        EXPECT_TRUE(net::answers(client));
        EXPECT_TRUE(net::echoes(client, 4 * mebibyte)) << address << ' ' << mptcp;
        EXPECT_EQ(client.is_mptcp(), mptcp);
        EXPECT_GT(daemon->counter("large_sends"), before) << address << ' ' << mptcp;
      }
    }
  }
};

TEST_F(Sending, AutoFollowsTheHostsCongestionControlWhileTheDaemonRuns) {
  const std::string host =
      network.server.sh("tr -d '\\n' </proc/sys/net/ipv4/tcp_congestion_control");
  start(service(7, "echo") + service(8, "echo", "congestion = 'cubic'\n"));
  EXPECT_EQ(algorithm_of_a_new_flow(7), host == "bbr"    ? "bbr"
                                        : host == "reno" ? "newreno"
                                                         : "cubic");
  network.server.set_sysctl("net.ipv4.tcp_congestion_control", "reno");
  EXPECT_TRUE(net::eventually([&] { return algorithm_of_a_new_flow(7) == "newreno"; }));
  EXPECT_EQ(algorithm_of_a_new_flow(8), "cubic");
}

TEST_F(Sending, AWorkerSleepsOnceAPacedFlowHasSentAll) {
  start("attach = 'auto'\n" + service(7, "echo", "congestion = 'bbr'\n"));
  const auto client = call(7);
  const std::string data = net::pattern(50'000);
  for (int i = 0; i < 20; ++i) ASSERT_EQ(client.echo(data), data);
  ASSERT_TRUE(net::eventually([&] {
    return daemon->json({"connections"}).at("connections").at(0).at("unacknowledged_bytes") == 0;
  }));
  EXPECT_GT(only_subflow().at("pacing_bytes_per_second"), 0);
  const auto before = daemon->counter("worker_wakeups");
  std::this_thread::sleep_for(500ms);
  EXPECT_LT(daemon->counter("worker_wakeups") - before, 20U);
}

TEST_F(Sending, LargeSendsArriveWholeAtTc) {
  start("attach = 'auto'\n" + service(7, "echo", net::with_mptcp));
  expect_large_sends_of_every_kind();
}

TEST_F(Sending, LargeSendsArriveWholeBesideAfXdp) {
  network.client.sh("ethtool -K cli0 gro on");
  start("attach = 'native'\n" + service(7, "echo", net::with_mptcp));
  expect_large_sends_of_every_kind();
}

TEST_F(Sending, OneMappingAndItsChecksumCoverALargeSend) {
  start("attach = 'auto'\n" + service(7, "echo", "mptcp = true\nmptcp_checksum = true\n"));
  expect_large_sends_of_every_kind();
}

TEST_F(Sending, LargeSendsWaitForASlowQueueAndLoseNothing) {
  network.server.sh("tc qdisc add dev srv0 root tbf rate 200mbit burst 128kb limit 20mb");
  const net::Server backend(network.server, "127.0.0.1:8080",
                            [](Socket& socket) { net::send_pattern(socket, 8 * mebibyte); });
  start("attach = 'auto'\n" + service(7, "127.0.0.1:8080", "congestion = 'newreno'\n"));
  EXPECT_EQ(net::receive_pattern(call(7, {.receive_buffer = 4 << 20})), net::whole(8 * mebibyte));
  EXPECT_GT(daemon->counter("large_sends"), 0U);
  EXPECT_EQ(daemon->counter("tx_dropped"), 0U);
}

TEST_F(Sending, AVethWithoutTsoGetsSingleSegments) {
  network.server.sh("ethtool -K srv0 tso off");
  start("attach = 'tc'\n" + service(7, "echo"));
  EXPECT_TRUE(net::echoes(call(7), mebibyte));
  EXPECT_EQ(daemon->counter("large_sends"), 0U);
}

}  // namespace
}  // namespace syngate::runtime_test
