// Whatever breaks, no peer sees a wrong byte or the orderly end of a stream that was cut.
// A backend's own FIN is passed on, even where its kernel sent that for a dead process.
#include <fmt/core.h>

#include <atomic>
#include <random>
#include <thread>

#include "net/features.hpp"
#include "net/scene.hpp"

namespace syngate::net {
namespace {

/// Calls `fault` once, when `bytes` have arrived.
Progress after(std::size_t bytes, std::function<void()> fault) {
  return [bytes, fault = std::move(fault)](std::size_t received) mutable {
    if (received >= bytes && fault) std::exchange(fault, {})();
  };
}

constexpr std::size_t endless = std::size_t{1} << 40;

TEST(Faults, KillingTheDaemonResetsBothTheClientAndTheBackend) {
  ServerScene scene(service(80, "127.0.0.1:8080", with_mptcp));
  const Listener backend(scene.net.server, "127.0.0.1:8080");
  // A reset from the kernel ends a subflow only. Linux then waits this long for another.
  const bool can_end_mptcp = has(mptcp_close_timeout);
  if (can_end_mptcp) scene.net.client.set_sysctl("net.mptcp.close_timeout", "1");
  std::mt19937 random(std::random_device{}());
  for (const bool mptcp : {false, can_end_mptcp, false}) {
    const std::size_t moment = random() % 2'000'000;
    SCOPED_TRACE(fmt::format("killed after {} bytes, MPTCP {}", moment, mptcp));
    const auto client = scene.connect(80, {.mptcp = mptcp});
    auto at_backend = std::async(
        std::launch::async, [socket = backend.accept()] { return echo_pattern(socket, endless); });
    // This one has nothing unread, so the kernel would close it in order if it were let to.
    const auto idle = scene.connect(80);
    const auto idle_at_backend = backend.accept();

    const auto at_client =
        echo_pattern(client, endless, after(moment, [&] { scene.daemon.kill(); }));
    EXPECT_EQ(at_client.ending, Ending::reset) << at_client;
    EXPECT_EQ(at_backend.get().ending, Ending::reset);
    EXPECT_EQ(receive_pattern(idle_at_backend).ending, Ending::reset);
    scene.daemon.start();
    EXPECT_EQ(echo_pattern(idle, 10).ending, Ending::reset);
  }
  SYNGATE_NEEDS(mptcp_close_timeout);
}

// Short streams spend most of their time opening and closing.
TEST(Faults, AKillAmongShortStreamsLeavesEachWholeOrFailed) {
  constexpr std::size_t size = 3000;
  ServerScene scene(in_both_modes("127.0.0.1:8080", "fastopen = true\n"));
  const auto check = [](const Transfer& transfer) {
    EXPECT_NE(transfer.ending, Ending::wrong_byte);
    if (transfer.ending == Ending::orderly) EXPECT_EQ(transfer, whole(size));
    return transfer.ending == Ending::orderly;
  };
  const Server backend(scene.net.server, "127.0.0.1:8080",
                       [&](const Socket& socket) { check(echo_pattern(socket, size)); });
  std::atomic<unsigned> finished = 0;
  std::atomic<unsigned> cut = 0;
  const auto visit = [&](const std::stop_token& stop, std::uint16_t port, bool fastopen) {
    while (!stop.stop_requested()) {
      try {
        const auto socket = scene.connect(port, {.fastopen = fastopen, .timeout = patience / 100});
        // A client that gives up must not seem to have ended its stream.
        const linger reset_at_close{1, 0};
        setsockopt(socket.fd(), SOL_SOCKET, SO_LINGER, &reset_at_close, sizeof reset_at_close);
        ++(check(echo_pattern(socket, size)) ? finished : cut);
      } catch (const sys::Error&) {
        std::this_thread::sleep_for(5ms);  // No daemon, so the kernel refuses.
      }
    }
  };
  std::vector<std::jthread> clients;
  for (const std::uint16_t port : both_ports) {
    for (const bool fastopen : {false, true}) clients.emplace_back(visit, port, fastopen);
  }
  for (int kills = 0; kills < 10; ++kills) {
    const unsigned before = finished;
    ASSERT_TRUE(eventually([&] { return finished > before + 20; }));
    scene.daemon.kill();
    scene.daemon.start();
  }
  EXPECT_GT(cut, 0U);
}

TEST(Faults, ABackendThatResetsMidStreamResetsTheClient) {
  const ServerScene scene(in_both_modes("127.0.0.1:8080", with_mptcp));
  const Server backend(scene.net.server, "127.0.0.1:8080", [](const Socket& socket) {
    socket.send(pattern(300'000));
    socket.reset();
  });
  for (const bool mptcp : {false, true}) {
    for (const std::uint16_t port : both_ports) {
      EXPECT_EQ(receive_pattern(scene.connect(port, {.mptcp = mptcp})).ending, Ending::reset);
    }
  }
  EXPECT_TRUE(settles(scene.daemon, "/usage/connections", 0));
}

TEST(Faults, AKilledBackendEndsTheClientsStreamAsItsKernelEndedItsOwn) {
  const ServerScene scene(service(80, "127.0.0.1:8080"));
  const Listener listener(scene.net.server, "127.0.0.1:8080");
  for (const bool request_unread : {true, false}) {
    const auto client = scene.connect(80);
    std::optional<Process> backend;
    {
      const Socket accepted = listener.accept();
      client.send("ab");
      EXPECT_EQ(accepted.receive(request_unread ? 1 : 2).front(), 'a');
      accepted.send(pattern(10'000));
      backend.emplace(scene.net.server, std::vector<std::string>{"sleep", "60"},
                      Launch{.descriptor = accepted.fd()});
    }
    // Linux resets for a dead process only if it left bytes unread.
    EXPECT_EQ(receive_pattern(client, after(10'000, [&] { backend->stop(SIGKILL); })),
              (Transfer{10'000, request_unread ? Ending::reset : Ending::orderly}));
  }
}

TEST(Faults, OnASlowPathEveryByteBeforeABackendsResetArrives) {
  const ServerScene scene("[limits]\nconnection_buffer = 65536\n" + service(80, "127.0.0.1:8080"),
                          {.impaired = true});
  scene.net.server.set_sysctl("net.ipv4.tcp_rmem", "4096 1048576 1048576");
  scene.net.link().impair({.bits_per_second = 800'000, .queue = 1s});
  const Listener listener(scene.net.server, "127.0.0.1:8080");
  const auto client = scene.connect(80);
  const Socket backend = listener.accept();
  constexpr std::size_t size = 340'000;
  backend.send(pattern(size));
  ASSERT_TRUE(eventually([&] { return backend.info().tcpi_bytes_acked >= size; }));
  backend.reset();
  EXPECT_EQ(receive_pattern(client), (Transfer{size, Ending::reset}));
}

TEST(Faults, AStalledBackendDelaysOnlyItsOwnClients) {
  const ServerScene scene(service(80, "127.0.0.1:8080") + service(81, "echo"));
  const Listener backend(scene.net.server, "127.0.0.1:8080", {.receive_buffer = 65536});
  constexpr std::size_t size = 20'000'000;
  const auto client = scene.connect(80);
  auto sender = std::async(std::launch::async, [&] { send_pattern(client, size); });
  EXPECT_TRUE(counts(scene.net.client, "TcpExtTCPWinProbe"));
  EXPECT_TRUE(echoes(scene.connect(81)));
  EXPECT_EQ(receive_pattern(backend.accept()), whole(size));
  sender.get();
}

TEST(Faults, ATransferOutlivesTheLinkGoingDownAtEitherEnd) {
  const ServerScene scene(service(80, "echo", with_mptcp), {.queues = 2});
  for (const Device& end : {scene.net.server_end(), scene.net.client_end()}) {
    const auto flap = [&] {
      end.where.sh(fmt::format("ip link set {0} down; sleep 0.1; ip link set {0} up", end.name));
    };
    for (const bool mptcp : {false, true}) {
      EXPECT_EQ(echo_pattern(scene.connect(80, {.mptcp = mptcp}), 8'000'000, after(100'000, flap)),
                whole(8'000'000))
          << end.name << (mptcp ? " MPTCP" : " TCP");
    }
  }
}

TEST(Faults, WithoutDescriptorsNewClientsAreResetAndOldOnesGoOn) {
  ServerScene scene(service(80, "127.0.0.1:8080"));
  const Server backend(scene.net.server, "127.0.0.1:8080", serve_echo);
  Process& daemon = scene.daemon.process();
  scene.net.server.sh(
      fmt::format("prlimit --pid {} --nofile={}:", daemon.id(), daemon.descriptors() + 5));
  std::vector<Socket> served;
  unsigned refused = 0;
  for (int client = 0; client < 50; ++client) {
    try {
      Socket socket = scene.connect(80);
      EXPECT_TRUE(answers(socket));
      served.push_back(std::move(socket));
    } catch (const sys::Error& error) {
      EXPECT_EQ(error.code(), ECONNRESET);
      ++refused;
    }
  }
  EXPECT_GT(refused, 0U);
  EXPECT_FALSE(served.empty());
  for (const Socket& socket : served) EXPECT_TRUE(echoes(socket));
  EXPECT_TRUE(settles(scene.daemon, "sockets_exhausted", refused));
  EXPECT_TRUE(echoes(scene.connect(80)));
}

}  // namespace
}  // namespace syngate::net
