// The tables of the BPF programs, each given ten times what it holds.
#include <netinet/in.h>

#include "capped_scene.hpp"
#include "middlebox.hpp"
#include "net/cgroup.hpp"
#include "syngate/abi/kernel.h"
#include "sys/error.hpp"

namespace syngate::net {
namespace {

/// Sends the load in parts until a counter of the daemon has reached `least`.
void load_until(const ServerScene& scene, LoadOptions load, const char* counter,
                std::uint64_t least) {
  for (int parts = 0; scene.daemon.counter(counter) < least; ++parts) {
    ASSERT_LT(parts, 40) << counter;
    load.count = least / 10;
    load.first += Load(scene.net, load).wait();
  }
}

// One source holds a quarter as many requests at each service as the table does, and a passed SYN
// has one place in as many.
TEST(Tables, OldFastOpenRequestsAndPassedSynsAreEvicted) {
  constexpr std::uint64_t table = 65'536;
  static_assert(SG_KERNEL_PASSED_SYNS == table);
  constexpr std::uint16_t flooded = 41;  // No factor of the load's count of source ports.
  std::string config;
  for (std::uint16_t port = 80; port <= 80 + flooded; ++port) {
    config += service(port, "kernel",
                      "fastopen = true\nfastopen_pending = 65536\nfastopen_timeout = '2m'");
  }
  CappedScene scene(config);
  std::vector<Listener> listeners;
  for (std::uint16_t port = 80; port < 80 + flooded; ++port) {
    listeners.emplace_back(scene.net.server, endpoint("0.0.0.0", port),
                           SocketOptions{.fastopen = true});
    const int few = 1;  // Of the requests that the gate lets through, Linux then keeps hardly any.
    sys::check(setsockopt(listeners.back().fd(), IPPROTO_TCP, TCP_FASTOPEN, &few, sizeof few),
               "shorten a queue");
  }
  const Server honest(scene.net.server, endpoint("0.0.0.0", 80 + flooded), serve_echo,
                      {.fastopen = true});
  ASSERT_TRUE(eventually([&] {
    return std::ranges::count(scene.daemon.guarded(), endpoint(server_v4, 80 + flooded)) == 1;
  }));
  ASSERT_TRUE(answers(scene.connect(80 + flooded, {.fastopen = true})));

  LoadOptions load{.kind = LoadKind::fastopen_syn,

                   .per_second = 200'000,
                   .sources = 1,
                   .payload = "x"};
  load.cookie = fetch_cookie(scene.net, load);
  load.ports = flooded;
  // In a slow guest some time out before they are displaced.
  load_until(scene, load, is_emulated() ? "fastopen_displaced" : "kernel_fastopen", 10 * table);
  EXPECT_GE(scene.daemon.counter("fastopen_displaced"), 9 * table);
  EXPECT_LE(scene.kernel_sockets(), flooded * 4100U) << "Linux's own limit is each backlog";
  EXPECT_TRUE(scene.is_flat());

  ASSERT_TRUE(answers(scene.connect(80 + flooded))) << "The load's last frames have passed";
  const Socket client = scene.connect(80 + flooded, {.fastopen = true});
  EXPECT_TRUE(answers(client));
  EXPECT_TRUE(client.used_fastopen());
  EXPECT_TRUE(
      settles(scene.daemon, fmt::format("/services/p{}/fastopen_pending", 80 + flooded), 0));
}

/// Opens some connections at once. Each sends two segments, of which the first also ends the
/// handshake, and expects them back. Behind Linux's cookie the first needs four bytes.
void converse_together(const ServerScene& scene, const std::function<void(std::size_t)>& serve) {
  std::vector<Socket> clients;
  while (clients.size() < 50) {
    clients.push_back(scene.connect(80, {.await_handshake = false}));
    clients.back().set_option(IPPROTO_TCP, TCP_DEFER_ACCEPT, 1);
    clients.back().set_option(IPPROTO_TCP, TCP_NODELAY, 1);
  }
  for (const Socket& client : clients) {
    client.send("abcd");
    client.send("e");
  }
  serve(clients.size());
  for (const Socket& client : clients) {
    ASSERT_EQ(client.receive(5), "abcde");
    client.reset();
  }
}

TEST(Tables, OldFlowsBehindAHandOffAreEvicted) {
  constexpr std::uint64_t table = 4096;
  CappedScene scene(service(80, "kernel", always_stateless));
  const Listener listener(scene.net.server, "0.0.0.0:80");
  ASSERT_TRUE(scene.daemon.guards_a_listener());
  scene.net.client.set_sysctl("net.ipv4.tcp_autocorking", "0");
  defer_receiving(scene.net.server_end(), 1ms);
  std::vector<Socket> served;
  const auto echo = [&](std::size_t count) {
    for (served.clear(); served.size() < count;) {
      served.push_back(listener.accept());
      served.back().send(served.back().receive(5));
    }
  };
  for (int rounds = 0; scene.daemon.counter("kernel_behind_cookie") < 10 * table; ++rounds) {
    ASSERT_LT(rounds, 100);
    for (int batch = 0; batch < 50; ++batch)
      ASSERT_NO_FATAL_FAILURE(converse_together(scene, echo));
  }
  EXPECT_TRUE(scene.is_flat());
}

TEST(Tables, OldRecordsOfOpenedAndClosedFlowsAreEvicted) {
  constexpr std::uint64_t table = 4096;
  CappedScene scene(fmt::format("[limits]\ntime_wait = {}\n", table) +
                    service(80, "echo", always_stateless));
  for (std::uint64_t opened = 0; opened < 10 * table; opened += 50) {
    ASSERT_NO_FATAL_FAILURE(converse_together(scene, [](std::size_t) {}));
  }
  EXPECT_TRUE(settles(scene.daemon, "/usage/connections", 0));
  EXPECT_LE(scene.daemon.counter("/usage/time_wait"), table);
  // A record also goes when its ports are used again, and in a slow guest when its minute is over.
  EXPECT_GT(scene.daemon.counter("time_wait_overflow"), (is_emulated() ? 1 : 5) * table);
  EXPECT_TRUE(scene.is_flat());
}

TEST(Tables, TheUserTimeoutsOfForgedSynsAreEvictedForAnHonestOne) {
  const Namespace anywhere;
  const TestCgroup cgroup(anywhere);
  CappedScene scene(service(80, "kernel",
                            "syn_rate_threshold = 1000000\nhalf_open_threshold = 1000000\n"
                            "uto = true\ncgroup = '" +
                                cgroup.path() + "'"),
                    {.impaired = true});
  const Listener listener = cgroup.inside([&] { return Listener(scene.net.server, "0.0.0.0:80"); });
  constexpr int backlog = 1'000'000;  // The service stays calm even if the resets fall behind.
  scene.net.server.set_sysctl("net.core.somaxconn", std::to_string(backlog));
  sys::check(::listen(listener.fd(), backlog), "lengthen a queue");
  const Frame twenty_minutes{28, 4, 0x80, 20};
  // Resets take the requests away, and leave what their SYNs offered.
  load_until(
      scene,
      {.per_second = 2 * lossless_rate(25'000), .resets = true, .more_options = twenty_minutes},
      "/kernel/uto_received", 10 * SG_UTO_OFFERS);
  EXPECT_TRUE(scene.is_flat());

  const Middlebox box(scene.net.link(), [&](Packet& packet) {
    if (!packet.is_syn() || !packet.to_server()) return Fate::passed;
    packet.options.insert(packet.options.begin(), twenty_minutes.begin(), twenty_minutes.end());
    return Fate::changed;
  });
  const Socket client = scene.connect(80);
  EXPECT_EQ(listener.accept().option(IPPROTO_TCP, TCP_USER_TIMEOUT), 1'200'000);
}

}  // namespace
}  // namespace syngate::net
