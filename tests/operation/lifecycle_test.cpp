#include <bpf/bpf.h>
#include <bpf/libbpf.h>
#include <linux/capability.h>
#include <sys/socket.h>

#include "net/features.hpp"
#include "support.hpp"
#include "sys/error.hpp"
#include "sys/socket_address.hpp"

namespace syngate::operation {
namespace {

const std::string second_service = "[[service]]\nname = 'two'\nlisten = ':8'\nbackend = 'echo'\n";

bool is_refused(const net::Namespace& client, const std::string& to) {
  try {
    Socket::connect(client, to);
  } catch (const sys::Error& error) {
    return error.code() == ECONNREFUSED;
  }
  return false;
}

TEST(Lifecycle, AReloadDropsNoConnection) {
  const net::Network network;
  Daemon daemon(network.server, echo_service);
  const Socket held = Socket::connect(network.client, echo_address, {.mptcp = true});
  sent_in_syn(network.client);

  daemon.configure(second_service + echo_service + "fastopen_pending = 9\n");
  bool reloaded = false;
  const auto reload_midway = [&](std::size_t) {
    if (!std::exchange(reloaded, true)) EXPECT_EQ(daemon.json({"reload"})["services"], 2);
  };
  EXPECT_EQ(
      net::echo_pattern(Socket::connect(network.client, echo_address), 4 << 20, reload_midway),
      net::whole(4 << 20));
  EXPECT_TRUE(echoes(network.client, "198.18.0.2:8"));
  EXPECT_TRUE(sent_in_syn(network.client));
  EXPECT_EQ(daemon.counter("/services/echo/fastopen_limit"), 9U);

  const std::uint64_t syns = daemon.counter("/gate/syn");
  daemon.configure(second_service);
  daemon.process().signal(SIGHUP);
  EXPECT_TRUE(eventually([&] { return daemon.json({"status"})["services"].size() == 1; }));
  EXPECT_TRUE(is_refused(network.client, echo_address));
  EXPECT_EQ(daemon.counter("/gate/syn"), syns);
  EXPECT_EQ(daemon.json({"connections"})["connections"][0]["service"], "echo");
  EXPECT_EQ(net::echo_pattern(held, 100'000), net::whole(100'000));
}

TEST(Lifecycle, AWrongFileChangesNothing) {
  const net::Network network;
  Daemon daemon(network.server, echo_service);
  const net::Listener taken(network.server, "127.0.0.1:9000");
  const std::string forward =
      "[[forward]]\nname = 'f'\nlisten = '127.0.0.1:9000'\nto = '198.18.0.1:1'\n";
  const auto state = [&] {
    return json{daemon.json({"status"})["services"], daemon.must({"key", "show", "--reveal"})};
  };
  const json before = state();
  const std::vector<std::tuple<std::string, int, std::string>> cases = {
      {second_service + "fastopen = [", 2, daemon.config_path() + ":"},
      {"attach = 'generic'\n" + second_service, 2, "attach needs a restart"},
      {"keys.secret_file = 'missing'\n" + second_service, 2, "secret file is missing"},
      {"metrics = '127.0.0.1:9000'\n" + second_service, 1, "serve metrics"},
      {"keys.rotate = '1s'\n" + second_service + forward, 1, "127.0.0.1:9000"}};
  for (const auto& [text, status, cause] : cases) {
    daemon.configure(text);
    EXPECT_THAT(daemon.cli({"reload"}), fails_with(status, cause));
    EXPECT_EQ(state(), before);
  }
  daemon.configure("nonsense");
  daemon.process().signal(SIGHUP);
  EXPECT_TRUE(eventually([&] {
    return testing::Value(daemon.log(), ContainsRegex("(the reload changed nothing.*){6}"));
  }));
  EXPECT_TRUE(echoes(network.client));
  EXPECT_TRUE(is_refused(network.client, "198.18.0.2:8"));
}

TEST(Lifecycle, AReloadSaysWhenItsOwnSocketIsInTheWay) {
  const net::Network network;
  const Daemon daemon(network.server, "metrics = '127.0.0.1:9464'\n" + echo_service);
  daemon.configure("metrics = ':9464'\n" + echo_service);
  EXPECT_THAT(daemon.cli({"reload"}),
              fails_with(2, "overlaps 127.0.0.1:9464, on which the daemon"));
  for (const std::string top : {"", "metrics = ':9464'\n"}) {
    daemon.configure(top + echo_service);
    daemon.must({"reload"});
  }
}

TEST(Lifecycle, SigtermWaitsForConnectionsAndTellsSystemd) {
  const net::Network network;
  const net::TempDir folder;
  const auto address = sys::SocketAddress::of_path(folder / "notify");
  sys::Fd datagrams(::socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0));
  ASSERT_EQ(::bind(datagrams.get(), address.get(), address.size()), 0);
  const Socket manager(std::move(datagrams), net::patience);
  Daemon daemon(network.server, "drain = '1h'\n" + echo_service + "syn_cookies = 'always'\n",
                {.wrapper = {"env", "NOTIFY_SOCKET=" + folder / "notify"}});
  EXPECT_EQ(manager.receive_some(), "READY=1");
  const Socket held = Socket::connect(network.client, echo_address);
  EXPECT_EQ(held.echo("a"), "a");

  daemon.process().signal(SIGTERM);
  EXPECT_EQ(manager.receive_some(), "STOPPING=1");
  EXPECT_THAT(daemon.cli({"status"}), testing::FieldsAre(1, HasSubstr("is draining"), ""));
  EXPECT_TRUE(is_refused(network.client, echo_address));
  EXPECT_EQ(net::echo_pattern(held, 1 << 20), net::whole(1 << 20));
  EXPECT_EQ(daemon.wait().status, 0);
  EXPECT_FALSE(has_xdp(network.server));
}

TEST(Lifecycle, WhatOutlastsTheDrainIsReset) {
  const net::Network network;
  Daemon daemon(network.server, "drain = '200ms'\n" + echo_service);
  const Socket held = Socket::connect(network.client, echo_address);
  EXPECT_EQ(held.echo("a"), "a");
  daemon.stop();
  EXPECT_EQ(net::receive_pattern(held), (net::Transfer{0, net::Ending::reset}));
}

TEST(Lifecycle, AStartTakesOverFromAKilledDaemonButNotFromALiveOne) {
  const net::Network network({.queues = 2});
  Daemon daemon(network.server, echo_service);
  EXPECT_THAT(daemon.cli({"run"}), fails_with(1, "already running"));
  const Daemon other(network.server, second_service, {.start = false});
  EXPECT_THAT(other.cli({"run"}), fails_with(1, "syngate"));
  EXPECT_THAT(other.cli({"run", "--state-dir", daemon.state_dir()}),
              fails_with(1, "its own state_dir"));
  EXPECT_THAT(other.cli({"detach"}), fails_with(1, "does not answer"));
  EXPECT_TRUE(echoes(network.client));
  EXPECT_EQ(daemon.json({"status"})["queues"], 2);

  daemon.kill();
  EXPECT_THAT(daemon.cli({"status"}), fails_with(1, "not running"));
  daemon.start();
  EXPECT_TRUE(echoes(network.client));
}

TEST(Lifecycle, AKillAtAnyMomentResetsTheStreamAndKeepsTheKeys) {
  const net::Network network;
  const net::Server backend(network.server, "127.0.0.1:7000", net::serve_echo);
  Daemon daemon(
      network.server,
      "[[service]]\nname = 'r'\nlisten = ':7'\nbackend = '127.0.0.1:7000'\nmptcp = true\n");
  // A reset ends only a subflow, and Linux then waits this many seconds for another.
  const bool can_end_mptcp = net::has(net::mptcp_close_timeout);
  if (can_end_mptcp) network.client.set_sysctl("net.mptcp.close_timeout", "1");
  const json secret = daemon.json({"key", "show"})["secret_fingerprint"];
  for (std::size_t moment = 1; moment < 200'000; moment *= 19) {
    SCOPED_TRACE(moment);
    const Socket socket =
        Socket::connect(network.client, echo_address, {.mptcp = can_end_mptcp && moment % 4 == 1});
    net::Process rotating(network.server, daemon.command({"key", "rotate"}));
    bool killed = false;
    const auto kill_once = [&](std::size_t received) {
      if (received >= moment && !std::exchange(killed, true)) daemon.kill();
    };
    EXPECT_EQ(net::echo_pattern(socket, 64 << 20, kill_once).ending, net::Ending::reset);
    rotating.wait();
    daemon.start();
    EXPECT_EQ(daemon.json({"key", "show"})["secret_fingerprint"], secret);
  }
  SYNGATE_NEEDS(net::mptcp_close_timeout);
}

TEST(Lifecycle, AnotherXdpProgramIsNamedAndLeftAlone) {
  const net::Network network;
  const std::array<bpf_insn, 2> pass = {
      {{.code = BPF_ALU64 | BPF_MOV | BPF_K, .imm = XDP_PASS}, {.code = BPF_JMP | BPF_EXIT}}};
  const sys::Fd program(
      bpf_prog_load(BPF_PROG_TYPE_XDP, "their_filter", "GPL", pass.data(), pass.size(), nullptr));
  const int index = network.server_end().index();
  ASSERT_EQ(network.server.run([&] { return bpf_xdp_attach(index, program.get(), 0, nullptr); }),
            0);

  const Daemon daemon(network.server, echo_service, {.start = false});
  EXPECT_THAT(daemon.cli({"doctor"}),
              testing::FieldsAre(1, ContainsRegex("problem +programs .*their_filter"), ""));
  EXPECT_THAT(daemon.cli({"run"}), fails_with(1, "their_filter"));
  daemon.must({"detach"});
  EXPECT_TRUE(has_xdp(network.server));
}

TEST(Lifecycle, ALinkFlapIsSurvivedAndALostInterfaceIsAnError) {
  const net::Network network;
  Daemon daemon(network.server, echo_service);
  const Socket held = Socket::connect(network.client, echo_address);
  EXPECT_EQ(held.echo("a"), "a");
  network.server.sh("ip link set srv0 down");
  EXPECT_TRUE(eventually([&] { return daemon.json({"status"})["link_up"] == false; }));
  network.server.sh("ip link set srv0 up");
  EXPECT_EQ(net::echo_pattern(held, 100'000), net::whole(100'000));
  EXPECT_TRUE(echoes(network.client));

  network.server.sh("ip link del srv0");
  EXPECT_THAT(daemon.wait(), fails_with(1, "srv0"));
}

TEST(Lifecycle, QueuesThatAreAddedLaterAreServedAndReportedUntilARestart) {
  const net::Network network({.queues = 2});
  network.client.sh("ethtool -L cli0 tx 1");
  network.server.sh("ethtool -L srv0 rx 1");
  Daemon daemon(network.server, echo_service);
  network.server.sh("ethtool -L srv0 rx 2");
  network.client.sh("ethtool -L cli0 tx 2");
  EXPECT_TRUE(prints(daemon.process(), "srv0 now has 2 receive queue(s) for 1 worker(s)"));
  for (int i = 0; i < 20; ++i) EXPECT_TRUE(echoes(network.client));
  daemon.stop();
  daemon.start();
  EXPECT_EQ(daemon.json({"status"})["interfaces"][0]["af_xdp"], true);
}

TEST(Lifecycle, ARenamedInterfaceIsStillReported) {
  const net::Network network;
  const Daemon daemon(network.server,
                      "[[service]]\nname = 'k'\nlisten = ':7'\nbackend = 'kernel'\n");
  // Before Linux 6.2 only a device that is down can be renamed.
  network.server.sh("ip link set srv0 down; ip link set srv0 name wan0; ip link set wan0 up");
  EXPECT_TRUE(eventually([&] {
    const json status = daemon.json({"status"});
    return status["link_up"] == true && status["interfaces"][0]["name"] == "wan0";
  }));
}

TEST(Lifecycle, AListenerForOneFamilyFollowsTheInterfacesAddresses) {
  const net::Network network;
  const Daemon daemon(network.server,
                      "[[service]]\nname = 'v4'\nlisten = '0.0.0.0:7'\nbackend = 'echo'\n");
  EXPECT_TRUE(echoes(network.client));
  EXPECT_TRUE(is_refused(network.client, "[2001:db8::2]:7"));
  network.server.sh("ip addr add 198.18.0.3/24 dev srv0");
  EXPECT_TRUE(eventually([&] { return !is_refused(network.client, "198.18.0.3:7"); }));
}

TEST(Lifecycle, DetachLeavesTheHostAsItWas) {
  const net::Network network;
  const net::Server server(network.server, "[::]:7", net::serve_echo,
                           {.fastopen = net::has(net::mptcp_fastopen_server), .mptcp = true});
  const auto host = [&] {
    return network.server.sh("ip -d link; tc qdisc; grep -r . /proc/sys/net/ipv4/tcp_*");
  };
  network.server.set_sysctl("net.ipv4.tcp_fastopen_key", known_key);
  const std::string before = host();
  Daemon daemon(network.server,
                "[[service]]\nname = 'k'\nlisten = ':7'\nbackend = 'kernel'\nfastopen = "
                "true\nmptcp = true\n");
  const Socket held = Socket::connect(network.client, echo_address);
  EXPECT_EQ(daemon.json({"detach"})["stopped_daemon"], true);
  EXPECT_EQ(host(), before);
  EXPECT_EQ(daemon.wait().status, 0);

  daemon.start();
  daemon.kill();
  ASSERT_NE(host(), before);
  EXPECT_FALSE(daemon.json({"detach"})["restored"].empty());
  EXPECT_EQ(host(), before);
  EXPECT_EQ(held.echo("still here"), "still here");
}

TEST(Lifecycle, EveryThreadKeepsOnlyTheCapabilitiesThatServingNeeds) {
  const net::Network network;
  Daemon daemon(network.server, "metrics = '127.0.0.1:9464'\n" + echo_service);
  std::uint64_t needed = 0;
  for (const int capability :
       {CAP_NET_ADMIN, CAP_NET_RAW, CAP_BPF, CAP_PERFMON, CAP_IPC_LOCK, CAP_NET_BIND_SERVICE}) {
    needed |= std::uint64_t{1} << capability;
  }
  const std::string sets = network.server.sh(
      "grep -h '^Cap' /proc/" + std::to_string(daemon.process().id()) + "/task/*/status | cut -f2");
  std::istringstream lines(sets);
  std::uint64_t held = 0;
  for (std::uint64_t set = 0; lines >> std::hex >> set;) held |= set;
  EXPECT_EQ(held, needed) << sets;
}

TEST(Lifecycle, AnotherUsersUnixBackendIsReached) {
  const net::Network network;
  const net::TempDir folder;
  const net::Server backend(network.server, "unix:" + folder / "app", net::serve_echo);
  network.server.sh("chown -R 65534 " + folder.path() + "; chmod -R 700 " + folder.path());
  const Daemon daemon(network.server, "[[service]]\nname = 'u'\nlisten = ':7'\nbackend = 'unix:" +
                                          folder / "app" + "'\n");
  EXPECT_TRUE(echoes(network.client));
}

TEST(Lifecycle, AFailedStartSaysWhyAndLeavesNothingAttached) {
  const net::Network network;
  const Daemon daemon(network.server, "interface = 'nope0'\n" + echo_service, {.start = false});
  EXPECT_THAT(daemon.cli({"run"}), fails_with(1, "nope0"));

  daemon.configure(echo_service + "fastopn = true\n");
  EXPECT_THAT(daemon.cli({"run"}), fails_with(2, "the nearest is \"fastopen\""));

  daemon.configure("metrics = '192.0.2.1:9464'\n" + echo_service);
  EXPECT_THAT(daemon.cli({"run"}), fails_with(1, "serve metrics on 192.0.2.1:9464"));

  EXPECT_THAT(daemon.cli({"status", "--run-dir", daemon.folder() / "a\x1b[2J\nb"}),
              fails_with(1, R"(a\x1b[2J\x0ab)"));

  const auto unprivileged = [&](const std::string& word) {
    std::vector<std::string> argv = daemon.command({word});
    argv.insert(argv.begin(), {"setpriv", "--bounding-set=-all,+dac_override", "--inh-caps=-all"});
    return network.server.exec(argv);
  };
  EXPECT_THAT(unprivileged("run"), fails_with(1, "Run as root"));
  EXPECT_EQ(unprivileged("check").status, 0);
  EXPECT_FALSE(has_xdp(network.server));
}

TEST(Lifecycle, FlagsGiveOneServiceWithNoFile) {
  const net::Network network;
  const net::TempDir folder;
  const std::string run_dir = folder / std::string(120, 'r');  // Longer than a socket's address.
  net::Process daemon(network.server, {net::syngate_binary(), "run", "-i", "srv0", "-l", ":7", "-l",
                                       ":8", "-b", "echo", "--fastopen", "--uto=10m", "--run-dir",
                                       run_dir, "--state-dir", folder / "state"});
  ASSERT_TRUE(prints(daemon, "serving on srv0")) << daemon.err();
  sent_in_syn(network.client);
  EXPECT_TRUE(sent_in_syn(network.client, "198.18.0.2:8"));
  EXPECT_THAT(network.server.exec({net::syngate_binary(), "--run-dir", run_dir, "status"}).out,
              ContainsRegex("main +:7,:8 +echo +auto, calm +limit 1024 +no +10m"));
  EXPECT_EQ(daemon.stop(SIGINT).status, 0);
}

}  // namespace
}  // namespace syngate::operation
