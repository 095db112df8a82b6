// The bounds that complete connections meet, each at ten times its limit.
#include <netinet/in.h>
#include <sys/socket.h>

#include <map>
#include <mutex>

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

// Each client shows every other byte of its first segment. Kept, the gaps would take 16 bytes each.
TEST(Bounds, TinyOutOfOrderSegmentsAreLimited) {
  constexpr std::size_t clients = 400;
  constexpr std::size_t size = 1400;
  constexpr std::size_t gaps_kept = 32 + 2;
  CappedScene scene(service(80, "echo"), {.impaired = true});
  Link& link = scene.net.link();
  std::vector<Socket> sockets;
  std::mutex mutex;
  std::map<std::uint16_t, Packet> held;
  {
    const Middlebox box(link, [&](const Packet& packet) {
      if (!packet.is_client_data())
        return packet.to_server() || packet.is_syn() ? Fate::passed : Fate::dropped;
      const std::lock_guard lock(mutex);
      held.try_emplace(packet.tcp.flow.remote.port, packet);
      return Fate::dropped;
    });
    while (sockets.size() < clients) {
      sockets.push_back(scene.connect(80));
      sockets.back().send(pattern(size));
    }
    const auto snapshot = [&] {
      const std::lock_guard lock(mutex);
      return held;
    };
    ASSERT_TRUE(eventually([&] { return snapshot().size() == clients; }));
    const auto show_up_to = [&](std::size_t end) {
      for (const auto& [port, packet] : snapshot()) {
        for (std::size_t at = 1; at < end; at += 2) {
          link.inject(Direction::to_server, packet.part(at, 1).frame());
          if (at % 128 == 127) std::this_thread::sleep_for(100us);
        }
      }
    };
    show_up_to(2 * gaps_kept);
    scene.mark();
    show_up_to(size);
    // A busy veth may lose some.
    EXPECT_TRUE(scene.daemon.reaches("drop_out_of_order_limit", clients * 10 * gaps_kept));
    EXPECT_TRUE(scene.is_flat());
  }
  EXPECT_TRUE(echoes(scene.connect(80)));
  for (const Socket& socket : sockets) ASSERT_EQ(socket.receive(size), pattern(size));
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
  EXPECT_TRUE(answers(scene.connect(80)));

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

TEST(Bounds, ConnectionsThatNeverSpeakAreRefusedAtTheLimitAndThenGiveWay) {
  constexpr std::size_t limit = 300;
  allow_all_descriptors();
  CappedScene scene(fmt::format("[limits]\nconnections = {}\n", limit) +
                    service(80, "echo", always_stateless));
  const auto honest = scene.connect(80);
  EXPECT_TRUE(answers(honest));
  std::vector<Socket> silent;
  while (silent.size() < 10 * limit) silent.push_back(scene.connect(80));
  EXPECT_LE(scene.daemon.counter("/usage/connections"), limit);
  EXPECT_TRUE(scene.is_flat());
  EXPECT_TRUE(eventually([&] {
    return scene.daemon.counter("rx_dropped") + scene.daemon.counter("opened_cookie") +
               scene.daemon.counter("refused_connections") >
           10 * limit;
  }));
  EXPECT_TRUE(echoes(scene.connect(80, {.timeout = 30s})));
  EXPECT_GT(scene.daemon.counter("silent_displaced"), 0U);
  EXPECT_TRUE(answers(honest));
  silent.clear();
  EXPECT_TRUE(settles(scene.daemon, "/usage/connections", 1));
}

// Together the clients' buffers hold ten times the 224 frames of a veth's ring.
TEST(Bounds, AFullTransmitRingMakesTheEngineWaitAndLosesNothing) {
  constexpr std::size_t clients = 7;
  constexpr std::size_t buffer = 524'288;
  constexpr std::size_t size = 8 * buffer;
  CappedScene scene(fmt::format("[limits]\nconnection_buffer = {}\n", buffer) +
                    service(80, "127.0.0.1:8080"));
  const Server backend(scene.net.server, "127.0.0.1:8080",
                       [](const Socket& socket) { send_pattern(socket, size); });
  defer_receiving(scene.net.client_end(), 10ms);
  std::vector<std::future<Transfer>> downloads;
  while (downloads.size() < clients) {
    downloads.push_back(
        std::async(std::launch::async, [&] { return receive_pattern(scene.connect(80)); }));
  }
  EXPECT_TRUE(scene.daemon.reaches("tx_ring_full"));
  for (auto& download : downloads) {
    do {
      ASSERT_TRUE(scene.is_flat(clients * buffer));
    } while (download.wait_for(50ms) != std::future_status::ready);
    EXPECT_EQ(download.get(), whole(size));
  }
  EXPECT_EQ(scene.daemon.counter("tx_dropped"), 0U);
}

}  // namespace
}  // namespace syngate::net
