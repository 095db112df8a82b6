#include <nlohmann/json.hpp>

#include "fixture.hpp"

namespace syngate::runtime_test {
namespace {

class FourQueues : public Bed {
 protected:
  FourQueues() : Bed({.queues = 4}) {}

  /// The lines of each worker's status file that grep's `patterns` select.
  std::string worker_status(const std::string& patterns) {
    return network.server.sh("grep -l 'syngate-[0-9]' /proc/" +
                             std::to_string(daemon->process().id()) +
                             "/task/*/status | xargs grep -h " + patterns);
  }
};

TEST_F(FourQueues, ClientsAreServedOnEveryQueue) {
  start(service(7, "echo"));
  EXPECT_EQ(daemon->json({"status"}).at("queues"), 4);
  for (int i = 0; i < 80; ++i) ASSERT_EQ(net::echo_pattern(call(7), 5000), net::whole(5000));
  const auto statistics = network.server.sh("ethtool -S srv0");
  for (const char* queue : {"0", "1", "2", "3"}) {
    EXPECT_THAT(statistics,
                testing::ContainsRegex(std::string("rx_queue_") + queue + "_xdp_redirect: [1-9]"));
  }
}

TEST_F(FourQueues, RepliesToOutgoingFlowsAreHandedToTheirOwner) {
  const net::Server far(network.client, "198.18.0.1:7", net::serve_echo);
  start(forward(9000, "198.18.0.1:7"));
  for (int i = 0; i < 16; ++i) {
    ASSERT_EQ(net::echo_pattern(call_local(9000), mebibyte / 4), net::whole(mebibyte / 4));
  }
  EXPECT_GT(daemon->counter("handed_over"), 0U);
  EXPECT_EQ(daemon->counter("drop_hand_over"), 0U);
}

TEST_F(FourQueues, WorkersWithoutATransmitQueueSendByPacketSockets) {
  network.server.sh("ethtool -L srv0 tx 1");
  start(service(7, "echo"));
  EXPECT_EQ(daemon->json({"status"})["interfaces"][0]["af_xdp"], true);
  for (int i = 0; i < 40; ++i) ASSERT_EQ(net::echo_pattern(call(7), 5000), net::whole(5000));
  EXPECT_THAT(network.server.sh("ethtool -S srv0"),
              testing::ContainsRegex("rx_queue_3_xdp_redirect: [1-9]"));
}

TEST_F(FourQueues, IdleWorkersSleep) {
  start(service(7, "echo"));
  const auto client = call(7);
  EXPECT_EQ(client.echo("x"), "x");
  const auto switches = [&] { return worker_status("-e ^State -e ctxt_switches"); };
  EXPECT_TRUE(net::eventually([&] {
    const auto before = switches();
    return !net::eventually([&] { return switches() != before; }, std::chrono::milliseconds(300)) &&
           before.find("running") == std::string::npos;
  }));
}

TEST_F(FourQueues, PinnedPollingWorkersServeInGenericMode) {
  const auto cpu = std::to_string(sched_getcpu());
  network.server.sh("ethtool -K srv0 gro off");
  start("attach = 'generic'\n[workers]\nbusy_poll_us = 200\ncpus = [" + cpu + "]\n" +
        service(7, "echo"));
  for (int i = 0; i < 8; ++i) ASSERT_EQ(net::echo_pattern(call(7), 100'000), net::whole(100'000));
  const auto line = "Cpus_allowed_list:\t" + cpu + "\n";
  EXPECT_EQ(worker_status("-e Cpus_allowed_list"), line + line + line + line);
}

}  // namespace
}  // namespace syngate::runtime_test
