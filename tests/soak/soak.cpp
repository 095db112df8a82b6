// Mixed traffic over a lossy link, with SYN loads, key rotation and reloads, for a long time.
// Every stream must arrive whole, and what the daemons hold must return to where it started.
#include <fmt/core.h>
#include <gtest/gtest.h>
#include <linux/sock_diag.h>
#include <sys/socket.h>
#include <nlohmann/json.hpp>

#include <atomic>
#include <deque>
#include <map>
#include <mutex>
#include <random>

#include "net/capture.hpp"
#include "net/cgroup.hpp"
#include "net/daemon.hpp"
#include "net/load.hpp"
#include "net/transfer.hpp"

namespace syngate::net {
namespace {

using namespace std::chrono_literals;

std::chrono::seconds soak_time{1200};

/// Port 80 is relayed, port 81 is always stateless, and port 82 is a kernel listener.
std::string server_config(unsigned pending, const TestCgroup& cgroup) {
  const std::string kernel = "backend = 'kernel'\nuto = true\ncgroup = '" + cgroup.path() + "'";
  std::string config;
  for (const auto& [port, more] :
       {std::pair{80, "backend = '127.0.0.1:7'\nuto = { advertise = '5m' }"},
        {81, "backend = 'echo'\nsyn_cookies = 'always'\nmptcp_checksum = true"},
        {82, kernel.c_str()}}) {
    config += fmt::format(
        "[[service]]\nname = 'p{0}'\nlisten = ':{0}'\nfastopen = true\nmptcp = true\n"
        "fastopen_pending = {1}\nsyn_rate_threshold = 1000\n{2}\n",
        port, pending, more);
  }
  return config;
}

constexpr const char* client_config = R"(
[[forward]]
name = 'tcp'
listen = '127.0.0.1:9000'
to = '198.18.0.2:80'
fastopen = true
uto = { advertise = '10m' }
[[forward]]
name = 'mptcp'
listen = '127.0.0.1:9001'
to = '[2001:db8::2]:81'
fastopen = true
mptcp = true
uto = { advertise = '10m' }
[[forward]]
name = 'linux'
listen = '127.0.0.1:9002'
to = '198.18.0.2:82'
mptcp = true
uto = { advertise = '10m' }
)";

using Levels = std::map<std::string, std::uint64_t>;

/// What must be the same whenever the daemon is idle.
Levels levels_of(Daemon& daemon) {
  const std::size_t descriptors = daemon.process().descriptors();
  const auto stats = daemon.json({"stats"});
  auto levels = stats.at("usage").get<Levels>();
  levels["descriptors"] = descriptors;
  for (const auto& [name, service] : stats.at("services").items()) {
    levels["fastopen_pending"] += service.at("fastopen_pending").get<std::uint64_t>();
  }
  return levels;
}

/// Linux 6.18's MPTCP takes nothing from its subflows while its buffer is overfull, not even the
/// bytes that would let it pass on what waits there. That stalls it against a Linux sender too.
bool is_deadlocked(const Socket& socket) {
  std::array<std::uint32_t, SK_MEMINFO_VARS> memory{};
  socklen_t size = sizeof memory;
  return socket.is_mptcp() &&
         ::getsockopt(socket.fd(), SOL_SOCKET, SO_MEMINFO, memory.data(), &size) == 0 &&
         memory[SK_MEMINFO_RMEM_ALLOC] > memory[SK_MEMINFO_RCVBUF];
}

/// Keeps the latest frames on a link, so that a failure can show its connection.
class Recorder {
 public:
  explicit Recorder(const Network& network) : network_(network) {
    network.link().set_hook([this](Direction, const Frame& frame) {
      const std::scoped_lock lock(mutex_);
      if (frames_.size() == 200'000) frames_.pop_front();
      frames_.push_back(frame);
      return std::vector<Frame>{frame};
    });
  }
  Recorder(const Recorder&) = delete;
  Recorder& operator=(const Recorder&) = delete;
  ~Recorder() { network_.link().set_hook({}); }

  std::string show(const std::string& local) {
    std::unique_lock lock(mutex_);
    const std::vector<Frame> frames(frames_.begin(), frames_.end());
    lock.unlock();
    return decode(network_.client, frames, "port " + local.substr(local.rfind(':') + 1));
  }

 private:
  const Network& network_;
  std::mutex mutex_;
  std::deque<Frame> frames_;
};

class Soak : public testing::Test {
 protected:
  Soak() {
    net_.client.sh(
        "ip address add 198.18.0.3/24 dev cli0; ip mptcp endpoint add 198.18.0.3 subflow");
    // Random loss would otherwise make Linux give MPTCP up for an hour.
    net_.client.set_sysctl("net.mptcp.blackhole_timeout", "0");
  }

  /// Rings and pools become resident as they are first used, so this uses them on every queue.
  void warm_up() const {
    for (int i = 0; i < 12; ++i) {
      EXPECT_EQ(echo_pattern(Socket::connect(net_.client, "127.0.0.1:9000"), 4'000'000),
                whole(4'000'000));
    }
    // In the server, only joined subflows pass through the rings between its workers.
    for (int i = 0; i < 400 && server_.counter("handed_over") < 60'000; ++i) {
      const Socket socket = Socket::connect(net_.client, "198.18.0.2:80", {.mptcp = true});
      EXPECT_EQ(echo_pattern(socket, 4'000'000), whole(4'000'000));
    }
    net_.link().impair(
        {.loss = 0.01, .delay = 5ms, .reorder = 0.01, .duplicate = 0.005, .corrupt = 0.002});
  }

  /// Each finishes its visit when the result goes.
  std::vector<std::jthread> start_clients() {
    std::vector<std::jthread> clients;
    while (clients.size() < 6) {
      clients.emplace_back([this, seed = std::random_device()()](const std::stop_token& stop) {
        std::mt19937 random(seed);
        for (; !stop.stop_requested(); std::this_thread::sleep_for(50ms)) visit(random);
      });
    }
    return clients;
  }

  void run_for(std::chrono::seconds time) {
    const auto end = Clock::now() + time;
    const auto clients = start_clients();
    for (unsigned turn = 0; Clock::now() < end; ++turn) disturb(turn, false);
  }

  void run_replacements(unsigned count) {
    const auto clients = start_clients();
    for (unsigned turn = 0; turn < count; ++turn) disturb(turn, true);
  }

  /// Waits for an idle daemon to hold what it held at `start`, and prints what it holds.
  static void expect_return(const char* who, Daemon& daemon, const Levels& start) {
    Levels now;
    for (int second = 0; second < 200 && (now = levels_of(daemon)) != start; ++second) {
      std::this_thread::sleep_for(1s);
    }
    EXPECT_EQ(now, start) << who;
    fmt::print("{}: {}\n", who, nlohmann::json(now).dump());
  }

  void report() const {
    fmt::print("{} connections, {} MB echoed, {} frames lost, {} load frames\n",
               connections_.load(), bytes_ / 1'000'000, net_.link().lost(), load_frames_);
    for (const char* name : {"opened_stateful", "opened_cookie", "opened_fastopen", "mptcp_opened",
                             "mptcp_joins", "uto_received", "went_stateless", "kernel_fastopen",
                             "fastopen_source_share", "/kernel/uto_received"}) {
      EXPECT_GT(server_.counter(name), 0U) << name;
      fmt::print("{} {}\n", name, server_.counter(name));
    }
    fmt::print("{} whole streams that Linux's listener did not end\n", unended_.load());
    fmt::print("{} Linux clients that stalled on their own full buffer\n", deadlocked_.load());
    EXPECT_LE(unended_ + deadlocked_, 2 + connections_ / 5000) << "too many to be Linux's alone";
    fmt::print("kernel_reset_withheld {}\n", server_.counter("kernel_reset_withheld"));
  }

  Network net_{{.queues = 2, .impaired = true}};
  Recorder recorder_{net_};
  Server backend_{net_.server, "127.0.0.1:7", serve_echo};
  TestCgroup cgroup_{net_.server};
  std::unique_ptr<Server> listener_ = cgroup_.inside([this] {
    return std::make_unique<Server>(net_.server, "[::]:82", serve_echo,
                                    SocketOptions{.fastopen = true, .mptcp = true});
  });
  Daemon server_{net_.server, server_config(1024, cgroup_)};
  Daemon client_{net_.client, client_config, {.interface = client_device}};

 private:
  void visit(std::mt19937& random) {
    const auto one_in = [&](unsigned count) { return random() % count == 0; };
    const auto pick = [&](unsigned first, unsigned count) {
      return static_cast<std::uint16_t>(first + random() % count);
    };
    const bool forwarded = one_in(4);
    const std::string to = forwarded ? endpoint("127.0.0.1", pick(9000, 3))
                                     : endpoint(one_in(2) ? server_v4 : server_v6, pick(80, 3));
    const SocketOptions options{
        .fastopen = !forwarded && one_in(2), .mptcp = !forwarded && one_in(2), .timeout = 90s};
    // The first few bytes are the ones that a SYN cookie can get wrong.
    const std::size_t size = 1 + random() % (one_in(20) ? 1'000'000 : one_in(5) ? 4 : 20'000);
    const std::string what =
        fmt::format("to {}, Fast Open {}, MPTCP {}", to, options.fastopen, options.mptcp);
    const auto start = Clock::now();
    try {
      const Socket socket = Socket::connect(net_.client, to, options);
      const std::string local = socket.local();
      // Against any server, Linux 6.18 cuts its own stream short if it falls back from MPTCP after
      // shutdown(), as it does when its SYN data is refused. A first exchange settles that before.
      if (options.fastopen && options.mptcp) EXPECT_EQ(socket.echo("ping"), "ping") << what;
      const Transfer echoed = echo_pattern(socket, size);
      // With or without syngate, Linux 6.18's MPTCP listener sometimes fails to repeat a lost
      // DATA_FIN, and resets the connection a minute after its last byte.
      const bool linux_mptcp = to.ends_with(":9002") || (options.mptcp && to.ends_with(":82"));
      if (linux_mptcp && echoed == Transfer{size, Ending::reset} && Clock::now() > start + 55s) {
        ++unended_;
      } else if (echoed.ending == Ending::timed_out && is_deadlocked(socket)) {
        ++deadlocked_;
      } else {
        EXPECT_EQ(echoed, whole(size)) << what << "\n" << recorder_.show(local);
      }
    } catch (const sys::Error& error) {
      ADD_FAILURE() << what << ": " << error.what();
    }
    ++connections_;
    bytes_ += size;
  }

  /// The load then keeps its port's pending limit full for 15 s.
  void use_true_cookie(LoadOptions& options) {
    options.sources = 1;
    options.payload = "x";
    options.first = load_frames_;
    try {
      options.cookie = fetch_cookie(net_, options);
    } catch (const sys::Error&) {
      options.payload.clear();  // The link lost the request or its answer.
    }
  }

  /// Takes three seconds.
  void disturb(unsigned turn, bool replace) {
    constexpr std::array kinds = {LoadKind::mptcp_syn, LoadKind::ack, LoadKind::fastopen_syn,
                                  LoadKind::join_syn, LoadKind::syn};
    LoadOptions options{.kind = kinds.at(turn % kinds.size()),
                        .ipv6 = turn % 2 == 1,
                        .port = static_cast<std::uint16_t>(80 + turn % 3),
                        .duration = 1500ms,
                        .per_second = 4000,
                        .resets = turn % 4 == 0};
    if (turn % 10 == 2) use_true_cookie(options);
    Load load(net_, options);
    if (replace) {
      server_.replace();
      if (turn % 5 == 0) client_.replace();
    } else if (turn % 2 == 0) {
      server_.must({"key", "rotate"});
    } else {
      server_.configure(server_config(512 + turn, cgroup_));
      server_.must({"reload"});
      client_.must({"reload"});
      client_.must({"cache", "flush"});  // One lost SYN would keep Fast Open off for minutes.
    }
    load_frames_ += load.wait();
    std::this_thread::sleep_for(1500ms);
  }

  std::atomic<std::uint64_t> connections_ = 0;
  std::atomic<std::uint64_t> bytes_ = 0;
  std::atomic<std::uint64_t> unended_ = 0;
  std::atomic<std::uint64_t> deadlocked_ = 0;
  std::uint64_t load_frames_ = 0;
};

TEST_F(Soak, LosesNoByteAndLeaksNothing) {
  const Levels server_at_start = levels_of(server_);
  const Levels client_at_start = levels_of(client_);
  const auto resident_at_rest = [&] {
    expect_return("server", server_, server_at_start);
    expect_return("client", client_, client_at_start);
    std::this_thread::sleep_for(12s);  // A worker keeps its free memory for up to 10 s.
    return std::array{server_.process().resident_bytes(), client_.process().resident_bytes()};
  };
  warm_up();
  const auto warming = std::max(soak_time / 5, 90s);  // Long enough for each kind of load.
  run_for(warming);
  const auto warm = resident_at_rest();
  run_for(soak_time - warming);
  const auto end = resident_at_rest();
  for (std::size_t i = 0; i < end.size(); ++i) {
    fmt::print("resident KiB: {} when warm, {} at the end\n", warm.at(i) / 1024, end.at(i) / 1024);
    // malloc_trim() leaves the free top of a worker's arena resident, and its size varies.
    EXPECT_LE(end.at(i), warm.at(i) + (1 << 20));
  }
  // They come last, since a new process would hide a leak.
  run_replacements(50);
  expect_return("server", server_, server_at_start);
  expect_return("client", client_, client_at_start);
  EXPECT_EQ(server_.await_retired(), 50U);
  EXPECT_EQ(client_.await_retired(), 10U);
  report();
}

}  // namespace
}  // namespace syngate::net

int main(int count, char** words) {
  testing::InitGoogleTest(&count, words);
  const long seconds = count == 2 ? std::strtol(words[1], nullptr, 10) : 1200;
  if (count > 2 || seconds < 120) {
    std::fputs("Usage: soak.sh [SECONDS]   at least 120; by default 1200\n", stderr);
    return 2;
  }
  syngate::net::soak_time = std::chrono::seconds(seconds);
  return RUN_ALL_TESTS();
}
