// Each bound at ten times its limit, with the daemon under a memory cap.
#include <fmt/core.h>
#include <netinet/in.h>
#include <sys/socket.h>

#include <map>

#include "middlebox.hpp"
#include "scene.hpp"

namespace syngate::net {
namespace {

/// The daemon may take 64 MiB more than it has at the start, and must end within 16 MiB of it.
class CappedScene : public ServerScene {
 public:
  explicit CappedScene(const std::string& config, const NetworkOptions& network = {})
      : ServerScene(config, network, {.wrapper = {"env", "ASAN_OPTIONS=quarantine_size_mb=1"}}),
        resident_(daemon.process().resident_bytes()) {
    net.server.sh(
        fmt::format("prlimit --pid {0} --data=$((($(awk '/^VmData/ {{ print $2 }}' "
                    "/proc/{0}/status) + 65536) * 1024))",
                    daemon.process().id()));
  }
  CappedScene(const CappedScene&) = delete;
  CappedScene& operator=(const CappedScene&) = delete;
  ~CappedScene() {
    if (daemon.process().running()) {
      EXPECT_LT(daemon.process().resident_bytes(), resident_ + (16 << 20));
    }
  }

 private:
  std::size_t resident_;
};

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

TEST(Bounds, ValidCookiesHoldNoMoreThanThePendingLimit) {
  const std::string limited = "fastopen = true\nfastopen_pending = 64\nsyn_cookies = 'always'\n";
  const CappedScene scene(service(80, "echo", limited + "fastopen_timeout = '1m'") +
                          service(81, "echo", limited + "fastopen_timeout = '1m'") +
                          service(82, "echo", limited + "fastopen_timeout = '1s'"));
  const auto flood = [&](std::uint16_t port, bool resets) {
    LoadOptions load{.kind = LoadKind::fastopen_syn,
                     .port = port,
                     .count = 640,
                     .sources = 1,
                     .resets = resets,
                     .payload = pattern(1000)};
    load.cookie = fetch_cookie(scene.net, load);
    Load(scene.net, load).wait();
    EXPECT_TRUE(echoes(scene.connect(port, {.fastopen = true})));
  };
  flood(80, false);
  flood(81, true);
  EXPECT_EQ(scene.daemon.counter("/services/p80/fastopen_pending"), 64U);
  EXPECT_EQ(scene.daemon.counter("/services/p81/fastopen_pending"), 64U);
  EXPECT_EQ(scene.daemon.counter("opened_fastopen"), 128U);
  // The honest client has its cookie when it comes to port 81.
  EXPECT_EQ(scene.daemon.counter("fastopen_over_limit"), 2 * (640U - 64) + 1);

  flood(82, false);
  EXPECT_TRUE(settles(scene.daemon, "/services/p82/fastopen_pending", 0));
  const auto socket = scene.connect(82, {.fastopen = true});
  EXPECT_TRUE(answers(socket));
  EXPECT_TRUE(socket.used_fastopen());
}

TEST(Bounds, OnlyTheHolderOfACookieGetsDataAndOnlyOneWindowOfIt) {
  const CappedScene scene(service(80, "127.0.0.1:8080", "fastopen = true\nsyn_cookies = 'always'"),
                          {.impaired = true});
  const Server talker(scene.net.server, "127.0.0.1:8080",
                      [](const Socket& socket) { send_pattern(socket, 100'000); });
  LoadOptions load{.kind = LoadKind::fastopen_syn, .count = 100, .sources = 100, .payload = "x"};
  load.cookie = fetch_cookie(scene.net, load);
  std::atomic<std::size_t> to_holder = 0;
  std::atomic<unsigned> holder_syn_acks = 0;
  std::atomic<unsigned> to_others = 0;
  const Middlebox box(scene.net.link(), [&](const Packet& packet) {
    if (packet.to_server()) return Fate::passed;
    if (packet.client().to_string() == "198.19.0.1") {
      to_holder += packet.payload.size();
      holder_syn_acks += packet.is_syn() ? 1 : 0;
    } else {
      EXPECT_TRUE(packet.payload.empty());
      ++to_others;
    }
    return Fate::passed;
  });
  Load(scene.net, load).wait();
  ASSERT_TRUE(eventually([&] { return holder_syn_acks >= 2 && to_holder > 0; }));
  EXPECT_LE(to_holder, 4380U);
  EXPECT_EQ(to_others, 99U);
}

TEST(Bounds, SynsAndForgedAcksLeaveNoState) {
  const CappedScene scene(in_both_modes("echo", "half_open_threshold = 100"));
  const auto forged =
      Load(scene.net,
           {.kind = LoadKind::ack, .port = stateless_port, .count = 20'000, .per_second = 100'000})
          .wait();
  // One guess in four million is right.
  EXPECT_TRUE(scene.daemon.reaches("bad_cookie", forged - 2));
  EXPECT_LE(scene.daemon.counter("frames_received"), 2U);

  Load(scene.net, {.port = stateful_port, .count = 1000, .per_second = 2000}).wait();
  EXPECT_EQ(scene.daemon.counter("/gate/syn") + scene.daemon.counter("syn_cookie"), 1000U);
  EXPECT_LT(scene.daemon.counter("/usage/half_open"), 500U);
  for (const std::uint16_t port : both_ports) EXPECT_TRUE(echoes(scene.connect(port)));
}

TEST(Bounds, JoinsWithUnknownOrStolenTokensAreRefused) {
  const CappedScene scene("[limits]\nhalf_open_joins = 16\n" + service(80, "echo", with_mptcp),
                          {.impaired = true});
  scene.net.client.sh(
      "ip address add 198.18.0.3/24 dev cli0; ip mptcp endpoint add 198.18.0.3 subflow");
  std::atomic<std::uint32_t> token = 0;
  const Middlebox spy(scene.net.link(), [&](const Packet& packet) {
    if (const auto& join = packet.tcp.options.mptcp.join_syn; join && token == 0)
      token = join->token;
    return Fate::passed;
  });
  const auto socket = scene.connect(80, {.mptcp = true});
  EXPECT_TRUE(answers(socket));
  ASSERT_TRUE(scene.daemon.reaches("mptcp_joins"));

  Load(scene.net, {.kind = LoadKind::join_syn, .count = 160, .token = token + 1}).wait();
  EXPECT_TRUE(scene.daemon.reaches("join_refused", 160));
  Load(scene.net, {.kind = LoadKind::join_syn, .count = 160, .token = token}).wait();
  EXPECT_TRUE(scene.daemon.reaches("mptcp_joins_refused", 160 - 16));
  EXPECT_TRUE(echoes(socket));

  const auto honest = scene.connect(80, {.mptcp = true});
  EXPECT_TRUE(answers(honest));
  EXPECT_TRUE(scene.daemon.reaches("mptcp_joins", 2));
}

TEST(Bounds, TinyOutOfOrderSegmentsAreLimited) {
  const CappedScene scene(service(80, "echo"), {.impaired = true});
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
  EXPECT_GT(scene.daemon.counter("drop_out_of_order_limit"), 0U);
}

TEST(Bounds, AClientThatNeverReadsFillsOnlyItsOwnBuffers) {
  constexpr std::size_t limit = 262'144;
  const CappedScene scene(fmt::format("[limits]\nconnection_buffer = {}\n", limit) +
                          service(80, "echo"));
  const auto hog = scene.connect(80, {.receive_buffer = 4096});
  hog.set_option(SOL_SOCKET, SO_SNDBUFFORCE, 10 * limit);
  const std::size_t sent = push(hog, 0, 10 * limit);
  EXPECT_EQ(sent, 10 * limit);
  EXPECT_TRUE(scene.daemon.reaches("window_probes"));
  EXPECT_LE(scene.daemon.counter("/usage/buffer_bytes"), 2 * limit + 65536);
  EXPECT_TRUE(echoes(scene.connect(80)));
  hog.shutdown();
  EXPECT_EQ(receive_pattern(hog), whole(sent));
}

TEST(Bounds, ClientsThatNeverReadStopAtTheMemoryCapAndLoseNothing) {
  constexpr std::size_t cap = 1 << 20;
  constexpr std::size_t each = cap / 4;
  const CappedScene scene(fmt::format("[limits]\nbuffer_memory = {}\n", cap) + service(80, "echo"));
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
  EXPECT_TRUE(answers(honest));

  std::vector<std::future<Transfer>> readers;
  readers.reserve(hogs.size());
  for (const Socket& hog : hogs) {
    readers.push_back(std::async(std::launch::async, [&] { return receive_pattern(hog); }));
  }
  for (auto& reader : readers) EXPECT_EQ(reader.get(), whole(each));
  EXPECT_TRUE(settles(scene.daemon, "/usage/buffer_bytes", 0));
}

TEST(Bounds, ConnectionsThatNeverSpeakAreRefusedAtTheLimitAndTimeOut) {
  const CappedScene scene("[limits]\nconnections = 100\n" + service(80, "echo", always_stateless) +
                          service(81, "echo", "syn_cookies = 'always'\nidle_timeout = '1s'"));
  const auto honest = scene.connect(80);
  EXPECT_TRUE(answers(honest));
  std::vector<Socket> silent;
  while (silent.size() < 1000) silent.push_back(scene.connect(81));
  EXPECT_LE(scene.daemon.counter("/usage/connections"), 100U);
  EXPECT_TRUE(scene.daemon.reaches("refused_connections"));
  EXPECT_TRUE(answers(honest));
  EXPECT_TRUE(scene.daemon.reaches("idle_timeouts", 99));
  silent.clear();
  EXPECT_TRUE(settles(scene.daemon, "/usage/connections", 1));
  EXPECT_TRUE(echoes(scene.connect(80)));
}

TEST(Bounds, AFullReceiveRingDropsAndCountsAndThenRecovers) {
  // These thresholds keep the gate from shielding the worker.
  CappedScene scene(
      "[limits]\nhalf_open = 100\n" +
      service(80, "echo", "syn_rate_threshold = 1000000\nhalf_open_threshold = 1000000"));
  const auto socket = scene.connect(80);
  EXPECT_TRUE(answers(socket));
  scene.daemon.process().signal(SIGSTOP);
  Load(scene.net, {.count = 40'000, .per_second = 200'000}).wait();
  scene.daemon.process().signal(SIGCONT);
  EXPECT_TRUE(echoes(socket, 1'000'000));
  EXPECT_GT(scene.daemon.counter("rx_ring_full") + scene.daemon.counter("rx_dropped"), 0U);
  EXPECT_GT(scene.daemon.counter("refused_half_open"), 0U);
  EXPECT_LE(scene.daemon.counter("/usage/half_open"), 100U);
}

}  // namespace
}  // namespace syngate::net
