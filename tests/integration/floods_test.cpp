// The bounds that segments from forged addresses meet, each at ten times its limit.
#include <sys/ptrace.h>
#include <sys/wait.h>

#include <set>

#include "capped_scene.hpp"
#include "middlebox.hpp"
#include "mptcp/keys.hpp"
#include "net/capture.hpp"
#include "wire/parse.hpp"

namespace syngate::net {
namespace {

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

TEST_P(CookieBounds, ValidCookiesOfOneSourceHoldNoMoreThanAQuarterOfThePendingLimit) {
  constexpr std::uint64_t limit = 200;
  const std::string backend = GetParam().backend;
  CappedScene scene(
      service(80, backend,
              fmt::format("fastopen = true\nfastopen_pending = {}\nfastopen_timeout = '1m'\n{}",
                          4 * limit, always_stateless)));
  const Server server(scene.net.server, "0.0.0.0:80", serve_echo, {.fastopen = true});
  if (backend == "kernel") ASSERT_TRUE(scene.daemon.guards_a_listener());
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
  EXPECT_TRUE(settles(scene.daemon, "fastopen_source_share", 9 * limit));
  EXPECT_EQ(scene.daemon.counter("/services/p80/fastopen_pending"), limit);
  EXPECT_EQ(backend == "kernel" ? scene.net.server.counter("TcpExtTCPFastOpenPassive")
                                : scene.daemon.counter("opened_fastopen"),
            limit);
  EXPECT_TRUE(scene.is_flat());
  EXPECT_LE(scene.kernel_sockets(), limit);
  for (int visit = 0; visit < 2; ++visit)
    EXPECT_TRUE(echoes(scene.connect(80, {.fastopen = true})));
}

TEST(Bounds, FastOpenReturnsWhenTheSlotsOfAFloodTimeOut) {
  CappedScene scene(
      service(80, "echo", "fastopen = true\nfastopen_pending = 16\nfastopen_timeout = '1s'"));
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
    if (backend == std::string("kernel")) ASSERT_TRUE(scene.daemon.guards_a_listener());
    const auto forged = serve_during(scene, {.kind = LoadKind::ack, .per_second = 100'000}, 20'000);
    // One guess in four million is right, and a busy veth may lose a few.
    EXPECT_TRUE(scene.daemon.reaches("bad_cookie", forged - forged / 50)) << backend;
    EXPECT_LE(scene.daemon.counter("/gate/cookie") + scene.daemon.counter("kernel_cookie"), 3U);
    EXPECT_LE(scene.kernel_sockets(), 3U);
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
  // The gate learns the count from the worker, which a busy machine may keep waiting.
  EXPECT_LT(scene.daemon.counter("/usage/half_open"), 1000U);
  EXPECT_TRUE(scene.is_flat());
}

/// MPTCP connections whose tokens were read on the way.
struct Victims {
  Victims(const ServerScene& scene, std::size_t count) {
    allow_all_descriptors();
    Capture spy(scene.net.client_end());
    while (sockets.size() < count) {
      sockets.push_back(scene.connect(80, {.mptcp = true}));
      EXPECT_TRUE(answers(sockets.back()));
    }
    std::set<std::uint32_t> seen;
    for (const Frame& frame : spy.frames()) {
      wire::Segment segment;
      wire::IcmpError error;
      wire::parse_frame(frame, segment, error);
      const auto& capable = segment.options.mptcp.capable;
      if (capable && capable->receiver_key)
        seen.insert(mptcp::SessionKey(*capable->receiver_key).token);
    }
    tokens.assign(seen.begin(), seen.end());
    EXPECT_EQ(tokens.size(), count);
  }

  std::vector<Socket> sockets;
  std::vector<std::uint32_t> tokens;
};

TEST(Bounds, JoinsWithUnknownOrStolenTokensAreRefusedAndHonestOnesReturn) {
  constexpr std::size_t limit = 1024;
  constexpr std::size_t joins_each = 7;
  CappedScene scene(service(80, "echo", with_mptcp));
  const Victims victims(scene, 10 * limit / joins_each + 1);
  LoadOptions joins{.kind = LoadKind::join_syn, .count = 10 * limit, .per_second = 10'000};
  Load(scene.net, joins).wait();
  EXPECT_TRUE(settles(scene.daemon, "join_refused", 10 * limit));

  joins.tokens = victims.tokens;
  joins.count = limit;
  joins.first = Load(scene.net, joins).wait();
  ASSERT_TRUE(settles(scene.daemon, "/usage/half_open", limit));
  scene.mark();
  joins.count = 9 * limit;
  Load(scene.net, joins).wait();
  EXPECT_TRUE(settles(scene.daemon, "mptcp_joins_refused", 9 * limit));
  EXPECT_EQ(scene.daemon.counter("/usage/half_open"), limit);
  EXPECT_TRUE(scene.is_flat());
  EXPECT_TRUE(echoes(scene.connect(80, {.mptcp = true})));
  for (const Socket& victim : victims.sockets) EXPECT_TRUE(echoes(victim, 1000));

  ASSERT_TRUE(settles(scene.daemon, "/usage/half_open", 0));
  scene.net.client.sh(
      fmt::format("ip address add {0}/24 dev {1}; ip mptcp endpoint add {0} subflow",
                  second_client_v4, client_device));
  const Socket honest = scene.connect(80, {.mptcp = true});
  EXPECT_TRUE(eventually([&] { return answers(honest) && honest.joined_subflows() == 1; }));
}

TEST(Bounds, AFullTableOfFlowsAndTokensRefusesMoreAndKeepsItsOwn) {
  constexpr std::size_t table = 224;
  CappedScene scene("[limits]\nconnections = 64\ntime_wait = 16\n" +
                    service(80, "echo", with_mptcp));
  const Victims victims(scene, 50);
  Load(scene.net, {.kind = LoadKind::join_syn,
                   .count = 10 * table,
                   .per_second = lossless_rate(10'000),
                   .tokens = victims.tokens})
      .wait();
  const std::size_t room = table - 2 * victims.sockets.size();
  EXPECT_TRUE(settles(scene.daemon, "/usage/half_open", room));
  EXPECT_TRUE(settles(scene.daemon, "mptcp_joins_refused", 10 * table - room));
  const Socket late = scene.connect(80, {.await_handshake = false});
  EXPECT_TRUE(scene.daemon.reaches("refused_connections"));
  EXPECT_TRUE(scene.is_flat());
  for (const Socket& victim : victims.sockets) EXPECT_TRUE(echoes(victim, 1000));
  EXPECT_TRUE(echoes(late));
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
  EXPECT_LE(scene.kernel_sockets(), 1U);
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
  const Victims victim(scene, 1);
  LoadOptions joins{.kind = LoadKind::join_syn, .per_second = 150'000, .tokens = victim.tokens};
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
  EXPECT_GT(scene.daemon.counter("drop_hand_over") - before, 9 * ring_frames);
  EXPECT_TRUE(scene.is_flat());
  EXPECT_TRUE(echoes(victim.sockets[0]));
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
  EXPECT_GT(scene.daemon.counter("rx_ring_full") + scene.daemon.counter("rx_dropped"),
            40'000U - 4096);
  EXPECT_GT(scene.daemon.counter("refused_half_open"), 0U);
  EXPECT_LE(scene.daemon.counter("/usage/half_open"), 100U);
  EXPECT_TRUE(scene.is_flat());
}

}  // namespace
}  // namespace syngate::net
