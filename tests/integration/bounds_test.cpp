// The bounds that complete connections meet, each at ten times its limit.
#include <netinet/in.h>
#include <sys/resource.h>
#include <sys/socket.h>

#include "capped_scene.hpp"
#include "middlebox.hpp"

namespace syngate::net {
namespace {

/// Sends the pattern until the socket takes no more, and returns the new total.
std::size_t push(const Socket& socket, std::size_t sent, std::size_t most) {
  while (sent < most) {
    const std::string block = pattern(std::min<std::size_t>(65536, most - sent), sent);
    const auto count = ::send(socket.fd(), block.data(), block.size(), MSG_DONTWAIT | MSG_NOSIGNAL);
    if (count <= 0) break;
    sent += static_cast<std::size_t>(count);
  }
  return sent;
}

TEST(Bounds, TinyOutOfOrderSegmentsAreLimited) {
  CappedScene scene(service(80, "echo"), {.impaired = true});
  Link& link = scene.net.link();
  const Middlebox box(link, [&, left = 8](const Packet& packet) mutable {
    if (!packet.is_client_data() || left == 0) return Fate::passed;
    --left;
    for (std::size_t at = 1; at < packet.payload.size(); at += 2) {
      link.inject(Direction::to_server, packet.part(at, 1).frame());
    }
    return Fate::dropped;
  });
  EXPECT_TRUE(echoes(scene.connect(80), 200'000));
  EXPECT_GT(scene.daemon.counter("drop_out_of_order_limit"), 1000U);
  EXPECT_TRUE(scene.is_flat());
  EXPECT_TRUE(echoes(scene.connect(80)));
}

TEST(Bounds, AClientThatNeverReadsFillsOnlyItsOwnBuffers) {
  constexpr std::size_t limit = 524'288;
  CappedScene scene(fmt::format("[limits]\nconnection_buffer = {}\n", limit) + service(80, "echo"));
  const auto hog = scene.connect(80, {.receive_buffer = 4096});
  hog.set_option(SOL_SOCKET, SO_SNDBUFFORCE, 10 * limit);
  const std::size_t sent = push(hog, 0, 10 * limit);
  EXPECT_EQ(sent, 10 * limit);
  EXPECT_TRUE(scene.daemon.reaches("window_probes"));
  EXPECT_LE(scene.daemon.counter("/usage/buffer_bytes"), 2 * limit + 65536);
  EXPECT_TRUE(scene.is_flat());
  EXPECT_TRUE(echoes(scene.connect(80)));
  hog.shutdown();
  EXPECT_EQ(receive_pattern(hog), whole(sent));
}

TEST(Bounds, ClientsThatNeverReadStopAtTheMemoryCapAndLoseNothing) {
  constexpr std::size_t cap = 1 << 20;
  constexpr std::size_t each = cap / 4;
  CappedScene scene(fmt::format("[limits]\nbuffer_memory = {}\n", cap) + service(80, "echo"));
  std::vector<Socket> hogs;
  while (hogs.size() < 40) hogs.push_back(scene.connect(80, {.receive_buffer = 16384}));
  const auto honest = scene.connect(80);
  ASSERT_TRUE(scene.daemon.reaches("echo_connections", 41));
  for (const Socket& hog : hogs) {
    hog.set_option(SOL_SOCKET, SO_SNDBUFFORCE, each);
    ASSERT_EQ(push(hog, 0, each), each);
    hog.shutdown();
  }
  EXPECT_TRUE(scene.daemon.reaches("window_probes", 10));
  EXPECT_LE(scene.daemon.counter("/usage/buffer_bytes"), cap);
  EXPECT_GT(scene.daemon.counter("drop_memory"), 0U);
  EXPECT_TRUE(scene.is_flat());
  EXPECT_TRUE(answers(honest));

  std::vector<std::future<Transfer>> readers;
  readers.reserve(hogs.size());
  for (const Socket& hog : hogs) {
    readers.push_back(std::async(std::launch::async, [&] { return receive_pattern(hog); }));
  }
  for (auto& reader : readers) EXPECT_EQ(reader.get(), whole(each));
  EXPECT_TRUE(settles(scene.daemon, "/usage/buffer_bytes", 0));
}

TEST(Bounds, TheMemoryOfAPeakGoesBackToTheSystem) {
  constexpr std::size_t each = 100'000;
  CappedScene scene(service(80, "echo"));
  std::vector<Socket> hogs;
  while (scene.daemon.counter("/usage/buffer_bytes") < 5'000'000) {
    ASSERT_LT(hogs.size(), 500U);
    for (int more = 0; more < 5; ++more) {
      hogs.push_back(scene.connect(80, {.receive_buffer = 4096}));
      hogs.back().set_option(SOL_SOCKET, SO_SNDBUFFORCE, each);
      ASSERT_EQ(push(hogs.back(), 0, each), each);
    }
  }
  hogs.clear();
  EXPECT_TRUE(eventually([&] { return static_cast<bool>(scene.is_flat()); }));
}

TEST(Bounds, ConnectionsThatNeverSpeakAreRefusedAtTheLimitAndTimeOut) {
  constexpr std::size_t limit = 300;
  rlimit descriptors{};
  ASSERT_EQ(getrlimit(RLIMIT_NOFILE, &descriptors), 0);
  descriptors.rlim_cur = descriptors.rlim_max;
  ASSERT_EQ(setrlimit(RLIMIT_NOFILE, &descriptors), 0);
  CappedScene scene(fmt::format("[limits]\nconnections = {}\n", limit) +
                    service(80, "echo", always_stateless) +
                    service(81, "echo", "syn_cookies = 'always'\nidle_timeout = '2s'"));
  const auto honest = scene.connect(80);
  EXPECT_TRUE(answers(honest));
  std::vector<Socket> silent;
  while (silent.size() < 10 * limit) silent.push_back(scene.connect(81));
  EXPECT_LE(scene.daemon.counter("/usage/connections"), limit);
  EXPECT_TRUE(scene.is_flat());
  EXPECT_TRUE(eventually([&] {
    return scene.daemon.counter("rx_dropped") + scene.daemon.counter("opened_cookie") +
               scene.daemon.counter("refused_connections") >
           10 * limit;
  }));
  EXPECT_TRUE(answers(honest));
  EXPECT_TRUE(scene.daemon.reaches("idle_timeouts", limit - 1));
  silent.clear();
  EXPECT_TRUE(settles(scene.daemon, "/usage/connections", 1));
  EXPECT_TRUE(echoes(scene.connect(80)));
}

TEST(Bounds, AFullTransmitRingMakesTheEngineWaitAndLosesNothing) {
  CappedScene scene("[limits]\nconnection_buffer = '512KiB'\n" + service(80, "127.0.0.1:8080"));
  constexpr std::size_t size = 10 * 1024 * 1500;
  const Server backend(scene.net.server, "127.0.0.1:8080",
                       [](const Socket& socket) { send_pattern(socket, size); });
  defer_receiving(scene.net.client_end(), 10ms);
  auto other = std::async(std::launch::async, [&] { return receive_pattern(scene.connect(80)); });
  EXPECT_EQ(receive_pattern(scene.connect(80)), whole(size));
  EXPECT_EQ(other.get(), whole(size));
  EXPECT_GT(scene.daemon.counter("tx_ring_full"), 0U);
  EXPECT_EQ(scene.daemon.counter("tx_dropped"), 0U);
  EXPECT_TRUE(scene.is_flat());
}

}  // namespace
}  // namespace syngate::net
