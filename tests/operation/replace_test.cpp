// `run --replace` and `upgrade`: what goes on, what carries over, and what a failure leaves.
#include <fmt/core.h>

#include <atomic>
#include <filesystem>

#include "net/scene.hpp"
#include "support.hpp"

namespace syngate::operation {
namespace {

using namespace std::chrono_literals;
using net::ServerScene;

/// Clients that connect and check transfers until this goes.
class Visitors {
 public:
  Visitors(const net::Namespace& from, const std::vector<std::string>& places) {
    for (const std::string& to : places) {
      threads_.emplace_back([&from, to, this](const std::stop_token& stop) {
        for (unsigned turn = 0; !stop.stop_requested(); ++turn) visit(from, to, turn);
      });
    }
  }
  [[nodiscard]] std::size_t visits() const { return visits_; }

 private:
  void visit(const net::Namespace& from, const std::string& to, unsigned turn) {
    try {
      const Socket socket =
          Socket::connect(from, to, {.fastopen = turn % 3 == 1, .mptcp = turn % 3 == 2});
      EXPECT_TRUE(net::echoes(socket, turn % 8 == 0 ? 300'000 : 2000)) << to << ", turn " << turn;
    } catch (const sys::Error& error) {
      ADD_FAILURE() << to << ": " << error.what();
    }
    ++visits_;
    std::this_thread::sleep_for(10ms);
  }

  std::atomic<std::size_t> visits_ = 0;
  std::vector<std::jthread> threads_;
};

pid_t serving_pid(const Daemon& daemon) { return daemon.json({"status"}).at("pid"); }

TEST(Replace, FiftyInARowUnderASynLoadFailNoClientAndNoByte) {
  const std::string both = std::string(net::with_fastopen) + net::with_mptcp;
  // The first process stays until the forged handshakes that it took while calm have timed out.
  const std::string flooded = "syn_rate_threshold = 100\nhandshake_timeout = '10s'\n";
  ServerScene scene(net::service(80, "127.0.0.1:7", both + flooded) +
                        net::service(81, "echo", both) +
                        net::service(82, "kernel", "fastopen = true\nsyn_rate_threshold = 100\n"),
                    {.queues = 2});
  const net::Server backend(scene.net.server, "127.0.0.1:7", net::serve_echo);
  const net::Server listener(scene.net.server, "0.0.0.0:82", net::serve_echo, {.fastopen = true});
  ASSERT_TRUE(scene.daemon.guards_a_listener());
  scene.net.server.sh(
      "nft 'add table inet watch; add chain inet watch out { type filter hook output priority 0; };"
      " add rule inet watch out tcp sport { 80, 81 } counter'");
  const net::LoadOptions flood{.duration = 20min, .per_second = net::lossless_rate(1000)};
  net::LoadOptions second = flood;
  second.port = 82;
  const std::array<net::Load, 2> loads{net::Load(scene.net, flood), net::Load(scene.net, second)};
  const unsigned rounds = net::is_emulated() ? 6 : 50;  // An emulator takes 30 s for each.
  std::vector<Socket> held;
  {
    const Visitors visitors(scene.net.client,
                            {"198.18.0.2:80", "[2001:db8::2]:81", "198.18.0.2:82"});
    for (unsigned round = 0; round < rounds && !HasFailure(); ++round) {
      if (round % 5 == 0) held.push_back(scene.connect(80, {.mptcp = round % 10 == 0}));
      for (const Socket& socket : held) ASSERT_TRUE(net::answers(socket)) << round;
      scene.daemon.replace();
    }
    EXPECT_GT(visitors.visits(), rounds);
  }
  for (const Socket& socket : held) EXPECT_TRUE(net::echoes(socket));
  EXPECT_EQ(scene.daemon.await_retired(), rounds);
  EXPECT_GT(scene.daemon.counter("kernel_cookie"), 0U);
  EXPECT_EQ(scene.daemon.counter("kernel_fallback"), 0U);
  EXPECT_THAT(scene.net.server.sh("nft list table inet watch"), HasSubstr("packets 0 "))
      << "Linux answered for an engine's port";
}

struct ModeChange {
  std::string from;
  std::string to;
};

class ReplaceModes : public testing::TestWithParam<ModeChange> {};

INSTANTIATE_TEST_SUITE_P(, ReplaceModes,
                         testing::Values(ModeChange{"native", "native"}, ModeChange{"tc", "tc"},
                                         ModeChange{"generic", "generic"},
                                         ModeChange{"native", "tc"}, ModeChange{"tc", "native"},
                                         ModeChange{"native", "generic"}),
                         [](const auto& one) { return one.param.from + "_to_" + one.param.to; });

TEST_P(ReplaceModes, ATransferGoesOnWholeWhileFixedKeysChange) {
  const auto config = [](const std::string& mode, int connections) {
    return fmt::format("attach = '{}'\nlimits.connections = {}\n", mode, connections) +
           net::in_both_modes("echo") + net::service(82, "kernel", net::always_stateless);
  };
  ServerScene scene(config(GetParam().from, 1000));
  const net::Server listener(scene.net.server, "0.0.0.0:82", net::serve_echo);
  const Socket socket = scene.connect(80);
  scene.daemon.configure(config(GetParam().to, 50'000));
  bool replaced = false;
  const auto replace_halfway = [&](std::size_t bytes) {
    if (bytes >= 2'000'000 && !std::exchange(replaced, true)) scene.daemon.replace();
  };
  {
    const Visitors visitors(scene.net.client, {"198.18.0.2:80", "198.18.0.2:81", "198.18.0.2:82"});
    EXPECT_EQ(net::echo_pattern(socket, 8'000'000, replace_halfway), net::whole(8'000'000));
  }
  EXPECT_EQ(scene.daemon.await_retired(), 1U);
  const json status = scene.daemon.json({"status"});
  EXPECT_EQ(status["attach"], GetParam().to);
  EXPECT_EQ(status["interfaces"][0]["af_xdp"], GetParam().to == "native");
  for (const std::uint16_t port : {std::uint16_t{81}, std::uint16_t{82}})
    EXPECT_TRUE(net::echoes(scene.connect(port)));
  scene.daemon.stop();
  EXPECT_FALSE(has_xdp(scene.net.server));
}

TEST(Replace, AnMptcpConnectionOfARetiredProcessTakesLaterJoins) {
  ServerScene scene(net::service(80, "echo", net::with_mptcp), {.queues = 2});
  const Socket socket = scene.connect(80, {.mptcp = true});
  ASSERT_TRUE(net::answers(socket));
  const pid_t first = scene.daemon.process().id();
  scene.daemon.replace();
  scene.daemon.replace();
  scene.net.client.sh(
      "ip address add 198.18.0.3/24 dev cli0; ip mptcp endpoint add 198.18.0.3 subflow");
  EXPECT_TRUE(eventually([&] { return net::answers(socket) && socket.joined_subflows() == 1; }));
  EXPECT_TRUE(scene.daemon.reaches("mptcp_joins"));
  const json listed = scene.daemon.json({"connections"}).at("connections").at(0);
  EXPECT_EQ(listed["pid"], first);
  EXPECT_EQ(listed["subflows"].size(), 2U);
  EXPECT_THAT(scene.daemon.must({"status"}),
              HasSubstr(fmt::format("(pid {}) still serves 1 connection", first)));
  EXPECT_TRUE(net::echoes(socket, 1'000'000));
  EXPECT_EQ(scene.daemon.await_retired(), 2U);
}

TEST(Replace, ForwardsGoOnAndRefuseNobody) {
  net::ClientScene scene(net::forward(9000, "198.18.0.2:7", net::with_mptcp));
  const net::Server server(scene.net.server, "0.0.0.0:7", net::serve_echo, {.mptcp = true});
  const Socket held = scene.connect(9000);
  ASSERT_TRUE(net::answers(held));
  {
    const Visitors visitors(scene.net.client, {"127.0.0.1:9000"});
    for (int round = 0; round < 3; ++round) scene.daemon.replace();
  }
  EXPECT_TRUE(net::echoes(held));
  EXPECT_EQ(scene.daemon.await_retired(), 3U);
}

TEST(Replace, LocalClientsAndTransparentRelaysGoOnAndLeaveNoRule) {
  ServerScene scene(net::service(80, "127.0.0.1:7", "transparent = true\n") +
                    net::service(81, "echo"));
  const net::Server backend(scene.net.server, "127.0.0.1:7", net::serve_echo);
  const auto has_rule = [&] {
    return testing::Value(scene.net.server.sh("ip rule"), HasSubstr("sport 7"));
  };
  const Socket relayed = scene.connect(80);
  const Socket local = Socket::connect(scene.net.server, "127.0.0.1:81");
  ASSERT_TRUE(net::answers(relayed) && net::answers(local));
  scene.daemon.configure(net::service(81, "echo"));
  scene.daemon.replace();
  EXPECT_TRUE(net::echoes(Socket::connect(scene.net.server, "127.0.0.1:81")));
  EXPECT_FALSE(eventually([&] { return !has_rule(); }, 1500ms));
  EXPECT_TRUE(net::echoes(relayed));
  EXPECT_FALSE(eventually([&] { return scene.daemon.json({"status"})["retired"].empty(); }, 1s));
  EXPECT_TRUE(net::echoes(local));
  EXPECT_EQ(scene.daemon.await_retired(), 1U);
  EXPECT_TRUE(eventually([&] { return !has_rule(); }));
}

TEST(Replace, SlotsLiveSettingsCountersAndSocketsCarryOver) {
  ServerScene scene("metrics = '127.0.0.1:9464'\n" + echo_service + "fastopen_timeout = '2m'\n");
  Daemon& daemon = scene.daemon;
  const std::size_t descriptors = daemon.process().descriptors();
  sent_in_syn(scene.net.client);
  net::LoadOptions load{
      .kind = net::LoadKind::fastopen_syn, .port = 7, .count = 5, .sources = 1, .payload = "x"};
  load.cookie = net::fetch_cookie(scene.net, load);
  net::Load(scene.net, load).wait();
  ASSERT_TRUE(daemon.reaches("opened_fastopen", 5));
  daemon.must({"limit", "set", "echo", "7"});
  daemon.must({"uto", "set", "echo", "advertise=10m"});
  const json before = daemon.json({"stats"});

  daemon.replace();
  daemon.replace();
  const json after = daemon.json({"stats"});
  EXPECT_EQ(after["services"], before["services"]);
  EXPECT_EQ(after["services"]["echo"]["fastopen_pending"], 5);
  EXPECT_EQ(after["gate"]["fastopen"], 5);
  EXPECT_EQ(after["engine"]["opened_fastopen"], 5);
  EXPECT_GT(after["uptime_seconds"], before["uptime_seconds"]);
  EXPECT_EQ(daemon.json({"status"})["services"][0]["uto"]["advertise_seconds"], 600);
  EXPECT_TRUE(sent_in_syn(scene.net.client));
  EXPECT_THAT(net::http_get(Socket::connect(scene.net.server, "127.0.0.1:9464"), "/metrics"),
              HasSubstr("\nsyngate_engine_opened_fastopen_total 6\n"));
  // The first process still has its pending requests, and so one channel.
  EXPECT_TRUE(eventually([&] { return daemon.process().descriptors() == descriptors + 1; }));
  daemon.must({"reload"});
  EXPECT_EQ(daemon.counter("fastopen_limit"), 1024U);
}

TEST(Replace, ACookieOfTheOldGateOpensAConnectionAtTheNewOne) {
  ServerScene scene(net::service(80, "echo", "syn_rate_threshold = 100\n"), {.impaired = true});
  net::Load(scene.net, {.count = 200, .per_second = 5000}).wait();
  ASSERT_TRUE(scene.daemon.reaches("syn_cookie"));
  const net::Load flood(scene.net, {.per_second = 500, .first = 200});
  // Only SYNs reach the server, so the client believes in a connection of which it knows nothing.
  scene.net.link().set_hook([](net::Direction, const net::Frame& frame) {
    const bool tcp = frame.size() > 47 && frame[12] == 8 && frame[13] == 0 && frame[23] == 6;
    return tcp && (frame[47] & 2) == 0 ? std::vector<net::Frame>{} : std::vector<net::Frame>{frame};
  });
  const Socket client = scene.connect(80);
  scene.daemon.replace();
  scene.net.link().set_hook({});
  EXPECT_TRUE(net::echoes(client));
  EXPECT_EQ(scene.daemon.counter("opened_cookie"), 1U);
}

TEST(Replace, WithNoDaemonItIsAPlainRunAndSettingsAreRestoredOnlyAtTheEnd) {
  const net::Network network;
  network.server.set_sysctl("net.ipv4.tcp_fastopen", "1");
  Daemon daemon(network.server, net::service(80, "kernel", net::with_fastopen), {.start = false});
  daemon.replace();
  daemon.replace();
  EXPECT_EQ(daemon.await_retired(), 1U);
  EXPECT_THAT(daemon.log(), Not(HasSubstr("restored")));
  EXPECT_EQ(network.server.sysctl("net.ipv4.tcp_fastopen"), "3");
  daemon.stop();
  EXPECT_EQ(network.server.sysctl("net.ipv4.tcp_fastopen"), "1");
}

TEST(Replace, StoppingTheDaemonDrainsTheRetiredProcessesToo) {
  ServerScene scene("drain = '1m'\n" + net::service(80, "echo"));
  const Socket finished = scene.connect(80);
  const Socket cut = scene.connect(80);
  ASSERT_TRUE(net::answers(finished) && net::answers(cut));
  scene.daemon.replace();
  scene.daemon.process().signal(SIGTERM);
  ASSERT_TRUE(prints(scene.daemon.process(), "stopping: 2 connection(s)"));
  EXPECT_TRUE(net::echoes(finished));
  scene.daemon.stop();
  EXPECT_EQ(scene.daemon.await_retired(), 1U);
  EXPECT_EQ(net::receive_pattern(cut).ending, net::Ending::reset);
}

TEST(Replace, AWrongFileOrATakenPortLeavesTheOldDaemonServing) {
  ServerScene scene(net::service(80, "echo"));
  const Socket held = scene.connect(80);
  const net::Listener taken(scene.net.server, "127.0.0.1:9464");
  for (const auto& [line, status, why] :
       {std::tuple{"colour = 1\n", 2, "colour"},
        {"state_dir = '/nonexistent'\n", 2, "a change of state_dir needs a restart"},
        {"metrics = '127.0.0.1:9464'\n", 1, "serve metrics on 127.0.0.1:9464"}}) {
    scene.daemon.configure(line + net::service(80, "echo"));
    EXPECT_THAT(scene.daemon.cli({"run", "--replace"}), fails_with(status, why));
    EXPECT_THAT(scene.daemon.cli({"upgrade"}), fails_with(status, why));
    EXPECT_EQ(serving_pid(scene.daemon), scene.daemon.process().id());
    EXPECT_TRUE(net::answers(held) && net::echoes(scene.connect(80)));
  }
}

/// strace kills the new process as it is about to send a message. Its first two go to the control
/// socket, and the others are "loaded", "ready" and "switched".
class ReplaceKilled : public testing::TestWithParam<std::tuple<std::string, int>> {};

INSTANTIATE_TEST_SUITE_P(
    , ReplaceKilled, testing::Combine(testing::Values("native", "tc"), testing::Values(3, 4, 5)),
    [](const auto& one) {
      return fmt::format("{}_{}", std::get<0>(one.param), std::get<1>(one.param));
    });

TEST_P(ReplaceKilled, TheOldDaemonServesOn) {
  const auto [mode, message] = GetParam();
  ServerScene scene(fmt::format("attach = '{}'\n", mode) + net::in_both_modes("echo") +
                    net::service(82, "kernel", net::always_stateless));
  const net::Server listener(scene.net.server, "0.0.0.0:82", net::serve_echo);
  const Socket held = scene.connect(80);
  const Visitors visitors(scene.net.client, {"198.18.0.2:80", "198.18.0.2:81", "198.18.0.2:82"});
  std::vector<std::string> command = scene.daemon.command({"run", "--replace"});
  command.insert(command.begin(),
                 {"strace", "-o", "/dev/null", "-e", "trace=sendmsg", "-e",
                  fmt::format("inject=sendmsg:error=EIO:signal=KILL:when={}", message)});
  EXPECT_EQ(net::Process(scene.net.server, command).wait(4 * net::patience).status, 128 + SIGKILL);
  ASSERT_TRUE(prints(scene.daemon.process(), "has not taken over, so this one serves on"));
  const json status = scene.daemon.json({"status"});
  EXPECT_EQ(status["pid"], scene.daemon.process().id());
  EXPECT_EQ(status["interfaces"][0]["af_xdp"], mode == "native");
  EXPECT_TRUE(net::answers(held) && net::echoes(scene.connect(81)));
  scene.daemon.replace();
  EXPECT_TRUE(net::echoes(held));
}

TEST(Replace, ADaemonThatIsTooOldIsNamedWithTheRemedy) {
  const net::Network network;
  const Daemon daemon(network.server, echo_service, {.start = false});
  std::filesystem::create_directory(daemon.run_dir());
  const net::Server old(
      network.server, "unix:" + daemon.run_dir() + "/control.sock", [](Socket& client) {
        std::ignore = client.receive_some();
        client.send(R"({"result":{"version":"0.2.0","state":"serving","pid":4711}})"
                    "\n");
      });
  const auto named =
      fails_with(1, "syngate 0.2.0 (pid 4711): it is too old to hand over. Restart it");
  EXPECT_THAT(daemon.cli({"upgrade"}), named);
  EXPECT_THAT(daemon.cli({"run", "--replace"}), named);
}

TEST(Upgrade, RunsTheProgramThatIsInstalledNow) {
  const net::Network network;
  const Daemon files(network.server, echo_service, {.start = false});
  const std::string installed = files.folder() / "syngate";
  std::filesystem::create_symlink(net::syngate_binary(), installed);
  net::Process first(network.server, {installed, "run", "-c", files.config_path()});
  ASSERT_TRUE(prints(first, "serving on"));
  const Socket held = Socket::connect(network.client, echo_address);
  ASSERT_TRUE(net::answers(held));

  std::filesystem::remove(installed);
  EXPECT_THAT(files.cli({"upgrade"}),
              fails_with(1, "No such file or directory. The running daemon serves on"));
  std::filesystem::create_symlink("/bin/false", installed);
  EXPECT_THAT(files.cli({"upgrade"}), fails_with(1, "ended before it had taken over"));
  std::filesystem::remove(installed);
  std::filesystem::create_symlink(net::syngate_binary(), installed);
  const json result = files.json({"upgrade"});
  EXPECT_EQ(result["retired_pid"], first.id());
  EXPECT_EQ(result["pid"], serving_pid(files));
  EXPECT_THAT(files.must({"upgrade"}), HasSubstr("has taken over as pid"));
  EXPECT_TRUE(net::echoes(held));
  EXPECT_EQ(first.wait().status, 0);
  EXPECT_TRUE(echoes(network.client));
  files.must({"detach"});
  EXPECT_FALSE(has_xdp(network.server));
}

}  // namespace
}  // namespace syngate::operation
