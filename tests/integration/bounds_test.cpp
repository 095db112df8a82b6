// Each bound at ten times its limit, with the daemon under a memory cap.
#include <fmt/core.h>
#include <netinet/in.h>
#include <sys/ptrace.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/wait.h>

#include "middlebox.hpp"
#include "mptcp/keys.hpp"
#include "net/capture.hpp"
#include "net/scene.hpp"
#include "wire/parse.hpp"

namespace syngate::net {
namespace {

#if __has_feature(address_sanitizer) || __has_feature(thread_sanitizer)
constexpr std::size_t memory_slack = 12 << 20;
#else
constexpr std::size_t memory_slack = 2 << 20;
#endif

/// The daemon may take 64 MiB more than it has at the start.
class CappedScene : public ServerScene {
 public:
  explicit CappedScene(const std::string& config, const NetworkOptions& network = {})
      : ServerScene(config, network, {.wrapper = {"env", "ASAN_OPTIONS=quarantine_size_mb=1"}}) {
    net.server.sh(
        fmt::format("prlimit --pid {0} --data=$((($(awk '/^VmData/ {{ print $2 }}' "
                    "/proc/{0}/status) + 65536) * 1024))",
                    daemon.process().id()));
    mark();
  }

  /// For when the limit is first reached, if that takes memory.
  void mark() { resident_ = daemon.process().resident_bytes(); }
  /// For the peak of the load: whether resident memory has stayed at the mark.
  testing::AssertionResult is_flat() {
    const std::size_t now = daemon.process().resident_bytes();
    return testing::AssertionResult(now < resident_ + memory_slack)
           << "resident memory went from " << resident_ << " to " << now;
  }

 private:
  std::size_t resident_ = 0;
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

struct CookieFlood {
  const char* name;
  const char* backend;
  bool resets;
};

class CookieBounds : public testing::TestWithParam<CookieFlood> {};

INSTANTIATE_TEST_SUITE_P(, CookieBounds,
                         testing::Values(CookieFlood{"Engine", "echo", false},
                                         CookieFlood{"EngineWithResets", "echo", true},
                                         CookieFlood{"Kernel", "kernel", false},
                                         CookieFlood{"KernelWithResets", "kernel", true}),
                         [](const auto& flood) { return flood.param.name; });

TEST_P(CookieBounds, ValidCookiesHoldNoMoreThanThePendingLimit) {
  constexpr std::uint64_t limit = 200;
  const std::string backend = GetParam().backend;
  CappedScene scene(
      service(80, backend,
              fmt::format("fastopen = true\nfastopen_pending = {}\nfastopen_timeout = '1m'\n{}",
                          limit, always_stateless)));
  const Server server(scene.net.server, "0.0.0.0:80", serve_echo, {.fastopen = true});
  LoadOptions load{.kind = LoadKind::fastopen_syn,
                   .count = limit,
                   .sources = 1,
                   .resets = GetParam().resets,
                   .payload = pattern(1000)};
  load.cookie = fetch_cookie(scene.net, load);
  Load(scene.net, load).wait();
  ASSERT_TRUE(settles(scene.daemon, "/services/p80/fastopen_pending", limit));
  if (load.resets) EXPECT_TRUE(settles(scene.daemon, "fastopen_reset", limit));
  scene.mark();

  load.first = limit;
  load.count = 9 * limit;
  Load(scene.net, load).wait();
  EXPECT_TRUE(settles(scene.daemon, "fastopen_over_limit", 9 * limit));
  EXPECT_EQ(scene.daemon.counter("/services/p80/fastopen_pending"), limit);
  EXPECT_EQ(backend == "kernel" ? scene.net.server.counter("TcpExtTCPFastOpenPassive")
                                : scene.daemon.counter("opened_fastopen"),
            limit);
  EXPECT_TRUE(scene.is_flat());
  for (int visit = 0; visit < 2; ++visit)
    EXPECT_TRUE(echoes(scene.connect(80, {.fastopen = true})));
}

TEST(Bounds, FastOpenReturnsWhenTheSlotsOfAFloodTimeOut) {
  CappedScene scene(
      service(80, "echo", "fastopen = true\nfastopen_pending = 64\nfastopen_timeout = '1s'"));
  LoadOptions load{.kind = LoadKind::fastopen_syn, .count = 640, .sources = 1, .payload = "x"};
  load.cookie = fetch_cookie(scene.net, load);
  Load(scene.net, load).wait();
  EXPECT_TRUE(echoes(scene.connect(80, {.fastopen = true})));
  EXPECT_TRUE(settles(scene.daemon, "/services/p80/fastopen_pending", 0));
  const auto socket = scene.connect(80, {.fastopen = true});
  EXPECT_TRUE(answers(socket));
  EXPECT_TRUE(socket.used_fastopen());
}

TEST(Bounds, OnlyTheHolderOfACookieGetsDataAndOnlyOneWindowOfIt) {
  CappedScene scene(service(80, "127.0.0.1:8080", "fastopen = true\nsyn_cookies = 'always'"),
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

/// Sends the load, and has an honest client served while it lasts. Returns the frames sent.
std::uint64_t serve_during(const ServerScene& scene, LoadOptions options, std::uint64_t least) {
  options.count = 2'000'000;
  Load load(scene.net, options);
  EXPECT_TRUE(eventually([&] { return load.sent() >= least; }));
  EXPECT_TRUE(echoes(scene.connect(options.port, {.mptcp = true})));
  return load.stop();
}

TEST(Bounds, ForgedAcksLeaveNoStateOnAStatelessService) {
  for (const char* backend : {"echo", "kernel"}) {
    CappedScene scene(service(80, backend, always_stateless));
    const Server server(scene.net.server, "0.0.0.0:80", serve_echo);
    const auto forged = serve_during(scene, {.kind = LoadKind::ack, .per_second = 100'000}, 20'000);
    // One guess in four million is right, and a busy veth may lose a few.
    EXPECT_TRUE(scene.daemon.reaches("bad_cookie", forged - forged / 50)) << backend;
    EXPECT_LE(scene.daemon.counter("/gate/cookie") + scene.daemon.counter("kernel_cookie"), 3U);
    EXPECT_TRUE(scene.is_flat());
  }
}

TEST(Bounds, ForgedAcksOnACalmServiceReachTheWorkersOnlyAtTheirRate) {
  CappedScene scene(service(80, "echo"));
  const auto start = Clock::now();
  const auto forged = serve_during(scene, {.kind = LoadKind::ack, .per_second = 100'000}, 50'000);
  const auto windows = static_cast<std::uint64_t>((Clock::now() - start) / 100ms) + 2;
  const std::uint64_t strays = scene.daemon.counter("/gate/stray");
  EXPECT_LE(strays, 1000 * windows);
  EXPECT_TRUE(scene.daemon.reaches("stray_limit", forged - forged / 50 - strays));
  EXPECT_LE(scene.daemon.counter("resets_sent"), 1000 + 100 * windows);
  EXPECT_GT(scene.daemon.counter("resets_limited"), 0U);
  EXPECT_TRUE(scene.is_flat());
}

TEST(Bounds, SynsHoldNoMoreThanTheThresholdOfHandshakes) {
  CappedScene scene(service(80, "echo", "half_open_threshold = 400"));
  const auto sent = serve_during(scene, {.per_second = 4000}, 4000);
  EXPECT_EQ(scene.daemon.counter("/gate/syn") + scene.daemon.counter("syn_cookie"), sent + 1);
  EXPECT_LT(scene.daemon.counter("/usage/half_open"), 1000U);
  EXPECT_TRUE(scene.is_flat());
}

struct Victim {
  Socket socket;
  std::uint32_t token;
};

Victim connect_and_steal_token(const ServerScene& scene) {
  Capture spy(scene.net.client_end());
  Socket socket = scene.connect(80, {.mptcp = true});
  EXPECT_TRUE(answers(socket));
  for (const Frame& frame : spy.frames()) {
    wire::Segment segment;
    wire::IcmpError error;
    wire::parse_frame(frame, segment, error);
    const auto& capable = segment.options.mptcp.capable;
    if (capable && capable->receiver_key)
      return {std::move(socket), mptcp::Key(*capable->receiver_key).token};
  }
  throw std::runtime_error("the client echoed no key");
}

TEST(Bounds, JoinsWithUnknownOrStolenTokensAreRefused) {
  constexpr std::size_t limit = 16;
  constexpr std::size_t joins_each = 5;
  CappedScene scene(fmt::format("[limits]\nhalf_open_joins = {}\n", limit) +
                    service(80, "echo", with_mptcp));
  std::vector<Victim> victims;
  while (victims.size() < 10 * limit / joins_each)
    victims.push_back(connect_and_steal_token(scene));
  Load(scene.net, {.kind = LoadKind::join_syn, .count = 10 * limit, .token = victims[0].token + 1})
      .wait();
  EXPECT_TRUE(settles(scene.daemon, "join_refused", 10 * limit));
  for (std::size_t i = 0; i < victims.size(); ++i) {
    Load(scene.net, {.kind = LoadKind::join_syn,
                     .count = joins_each,
                     .first = i * joins_each,
                     .token = victims[i].token})
        .wait();
  }
  EXPECT_TRUE(settles(scene.daemon, "mptcp_joins_refused", 9 * limit));
  EXPECT_EQ(scene.daemon.counter("/usage/half_open"), limit);
  EXPECT_TRUE(scene.is_flat());
  EXPECT_TRUE(echoes(scene.connect(80, {.mptcp = true})));
  for (const Victim& victim : victims) EXPECT_TRUE(echoes(victim.socket));
}

TEST(Bounds, JoinsReachAKernelListenerOnlyAtTheirRate) {
  CappedScene scene(service(80, "kernel", with_mptcp));
  const Server server(scene.net.server, "0.0.0.0:80", serve_echo, {.mptcp = true});
  const auto start = Clock::now();
  const auto sent = serve_during(scene, {.kind = LoadKind::join_syn, .per_second = 10'000}, 5000);
  const auto windows = static_cast<std::uint64_t>((Clock::now() - start) / 100ms) + 2;
  const std::uint64_t passed = scene.daemon.counter("kernel_join");
  EXPECT_EQ(scene.net.server.counter("MPTcpExtMPJoinSynRx"), passed);
  EXPECT_LE(passed, 100 * windows);
  EXPECT_EQ(passed + scene.daemon.counter("kernel_join_limit"), sent);
  EXPECT_TRUE(scene.is_flat());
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

/// Holds one worker of a daemon still, while its other threads run.
class StalledWorker {
 public:
  StalledWorker(ServerScene& scene, unsigned worker)
      : thread_(std::stoi(
            scene.net.server.sh(fmt::format("grep -l syngate-{} /proc/{}/task/*/comm | cut -d/ -f5",
                                            worker, scene.daemon.process().id())))) {
    sys::check(ptrace(PTRACE_SEIZE, thread_, nullptr, nullptr), "take hold of a worker");
    sys::check(ptrace(PTRACE_INTERRUPT, thread_, nullptr, nullptr), "stop a worker");
    sys::check(waitpid(thread_, nullptr, __WALL), "wait for a worker to stop");
  }
  StalledWorker(const StalledWorker&) = delete;
  StalledWorker& operator=(const StalledWorker&) = delete;
  ~StalledWorker() { ptrace(PTRACE_DETACH, thread_, nullptr, nullptr); }

 private:
  pid_t thread_;
};

TEST(Bounds, AFullRingBetweenTwoQueuesDropsAndCountsAndThenRecovers) {
  constexpr std::uint64_t ring_frames = 16'384;
  CappedScene scene(service(80, "echo", with_mptcp), {.queues = 2});
  const Victim victim = connect_and_steal_token(scene);
  LoadOptions joins{.kind = LoadKind::join_syn, .per_second = 150'000, .token = victim.token};
  // Whichever worker owns the connection, about half of the joins reach it through the ring.
  const auto flood = [&](unsigned stalled, std::uint64_t count) {
    const StalledWorker worker(scene, stalled);
    joins.count = count;
    joins.first += Load(scene.net, joins).wait();
  };
  unsigned owner = 1;
  ASSERT_TRUE(eventually([&] {
    flood(owner ^= 1, 4 * ring_frames);
    return scene.daemon.counter("drop_hand_over") > 0;
  }));
  scene.mark();
  const std::uint64_t before = scene.daemon.counter("drop_hand_over");
  flood(owner, 24 * ring_frames);
  EXPECT_GT(scene.daemon.counter("drop_hand_over") - before, ring_frames);
  EXPECT_TRUE(scene.is_flat());
  EXPECT_TRUE(echoes(victim.socket));
  EXPECT_TRUE(echoes(scene.connect(80, {.mptcp = true})));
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
  EXPECT_TRUE(scene.is_flat());
}

}  // namespace
}  // namespace syngate::net
