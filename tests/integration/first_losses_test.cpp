// Short conversations of Linux clients, with every choice of losses among their first segments.
#include <fmt/core.h>
#include <netinet/in.h>

#include <future>

#include "middlebox.hpp"
#include "net/scene.hpp"

namespace syngate::net {
namespace {

struct Writes {
  const char* name;
  int option;  ///< Of TCP, to switch on; or 0.
  std::vector<std::size_t> sizes;
};

// Each ends with shutdown(), without waiting for the server.
const std::array<Writes, 5> all_writes{{
    {"nothing", 0, {}},
    {"one byte", 0, {1}},
    {"corked", TCP_CORK, {100}},
    {"records", 0, {100, 100, 100}},
    {"tiny, then long", TCP_NODELAY, {2, 3000}},
}};

// A case's number holds a bit for each of these segments after the SYNs, and above them its writes.
constexpr unsigned client_bits = 4;
constexpr unsigned loss_bits = client_bits + 2;
constexpr unsigned case_count = all_writes.size() << loss_bits;
constexpr unsigned first_port = 10'000;

Middlebox::Rule lose_by_case_number() {
  return drop_if([seen = std::vector<std::array<unsigned, 2>>(case_count)](
                     const Packet& packet) mutable {
    const Flow& flow = packet.tcp.flow;
    const unsigned number = (packet.to_server() ? flow.remote : flow.local).port - first_port;
    if (packet.is_syn() || number >= case_count) return false;
    const unsigned bit = packet.to_server() ? seen[number][0]++ : client_bits + seen[number][1]++;
    return bit < (packet.to_server() ? client_bits : loss_bits) && (number >> bit & 1) != 0;
  });
}

struct Meeting {
  const char* name;
  const char* backend;
  const char* service;
  bool mptcp = false;
  bool fastopen = false;
};

/// Returns what went wrong, if anything.
std::string converse(const ServerScene& scene, const Meeting& meeting, unsigned number) try {
  const Writes& writes = all_writes[number >> loss_bits];
  const Socket socket = scene.connect(
      80, {.fastopen = meeting.fastopen && !writes.sizes.empty(),
           .mptcp = meeting.mptcp,
           .source = endpoint(client_v4, static_cast<std::uint16_t>(first_port + number)),
           .timeout = 90s});
  if (writes.option != 0) socket.set_option(IPPROTO_TCP, writes.option, 1);
  std::size_t sent = 0;
  for (const std::size_t size : writes.sizes)
    socket.send(pattern(size, std::exchange(sent, sent + size)));
  socket.shutdown();
  const Transfer echoed = receive_pattern(socket);
  return echoed == whole(sent) ? "" : testing::PrintToString(echoed);
} catch (const sys::Error& error) {
  return error.what();
}

constexpr const char* stateful = "syn_rate_threshold = 100000";
constexpr const char* refusing = "syn_cookies = 'always'\nfastopen_pending = 0";

class FirstLosses : public testing::TestWithParam<Meeting> {};

// A kernel MPTCP listener is left out: Linux 6.18 stalls or resets in some of these cases by
// itself.
INSTANTIATE_TEST_SUITE_P(
    , FirstLosses,
    testing::Values(Meeting{"Tcp", "echo", stateful},
                    Meeting{"StatelessTcp", "echo", always_stateless},
                    Meeting{"FastOpen", "echo", always_stateless, false, true},
                    Meeting{"RefusedFastOpen", "echo", refusing, false, true},
                    Meeting{"Mptcp", "echo", stateful, true},
                    Meeting{"StatelessMptcp", "echo", always_stateless, true},
                    Meeting{"MptcpFastOpen", "echo", always_stateless, true, true},
                    Meeting{"MptcpRefusedFastOpen", "echo", refusing, true, true},
                    Meeting{"KernelTcp", "kernel", always_stateless},
                    Meeting{"KernelRefusedFastOpen", "kernel", refusing, false, true}),
    [](const auto& meeting) { return meeting.param.name; });

TEST_P(FirstLosses, NeverCostAByteOrTheConnection) {
  const Meeting& meeting = GetParam();
  const ServerScene scene(
      service(80, meeting.backend, std::string(with_fastopen) + with_mptcp + meeting.service),
      {.impaired = true});
  const Server server(scene.net.server, "0.0.0.0:80", serve_echo, {.fastopen = true});
  if (meeting.backend == std::string("kernel")) ASSERT_TRUE(scene.daemon.guards_a_listener());
  EXPECT_TRUE(echoes(scene.connect(80, {.fastopen = meeting.fastopen})));
  scene.net.link().impair({.delay = 10ms});
  const Middlebox box(scene.net.link(), lose_by_case_number());

  std::vector<std::future<std::string>> faults;
  faults.reserve(case_count);
  for (unsigned number = 0; number < case_count; ++number) {
    // All at once, they would give an emulated guest round trips of seconds.
    if (is_emulated()) std::this_thread::sleep_for(150ms);
    faults.push_back(std::async(std::launch::async, converse, std::cref(scene), meeting, number));
  }
  for (unsigned number = 0; number < case_count; ++number) {
    EXPECT_EQ(faults[number].get(), "") << fmt::format(
        "{}; lost, last first: {:02b} of the server's, {:04b} of the client's",
        all_writes[number >> loss_bits].name, number >> client_bits & 3, number & 15);
  }
  EXPECT_GT(box.acted(), case_count);
}

}  // namespace
}  // namespace syngate::net
