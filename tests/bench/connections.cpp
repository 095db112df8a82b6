// Many open connections: the cost of a packet among them, their memory, and the idle daemon.
#include <fmt/core.h>

#include <deque>
#include <future>
#include <semaphore>
#include <span>

#include "groups.hpp"
#include "rig.hpp"

namespace syngate::bench {
namespace {

using namespace std::chrono_literals;

constexpr std::size_t crowd_size = 10'000;
constexpr std::uint16_t first_crowd_port = 7000;
constexpr std::uint16_t most_crowds = 10;

/// 10,000 Linux clients of one port. Their thread has a descriptor table of its own, as a client
/// process would.
class Crowd {
 public:
  Crowd(const Rig& rig, std::uint16_t port) : thread_([this] { work(); }) {
    call([&] {
      sys::check(::unshare(CLONE_FILES), "unshare the descriptor table");
      const std::string server = net::endpoint(net::server_v4, port);
      while (sockets_.size() < crowd_size) {
        sockets_.push_back(net::Socket::connect(rig.network().client, server));
      }
    });
  }
  Crowd(const Crowd&) = delete;
  Crowd& operator=(const Crowd&) = delete;
  ~Crowd() {
    task_ = {};
    posted_.release();
  }

  /// One echo on every connection, 50 at a time.
  void ping() {
    call([&] {
      const std::string message(64, 'p');
      for (std::size_t first = 0; first < crowd_size; first += 50) {
        const auto batch = std::span(sockets_).subspan(first, 50);
        for (const net::Socket& socket : batch) socket.send(message);
        for (const net::Socket& socket : batch) {
          require(socket.receive(message.size()) == message, "a wrong echo");
        }
      }
    });
  }

 private:
  void call(const std::function<void()>& job) {
    task_ = std::packaged_task<void()>(job);
    auto done = task_.get_future();
    posted_.release();
    done.get();
  }
  void work() {
    for (posted_.acquire(); task_.valid(); posted_.acquire()) std::exchange(task_, {})();
    sockets_.clear();
  }

  std::vector<net::Socket> sockets_;
  std::packaged_task<void()> task_;
  std::binary_semaphore posted_{0};
  std::jthread thread_;
};

class CrowdedServer {
 public:
  explicit CrowdedServer(std::uint16_t crowds) {
    std::string ports;
    for (unsigned i = 0; i < crowds; ++i) ports += fmt::format("':{}',", first_crowd_port + i);
    rig_.syngate(fmt::format("listen = [{}]\nbackend = 'echo'", ports));
    memory_when_empty_ = rig_.daemon().process().resident_bytes();
    const OnCore core(Core::client);
    for (std::uint16_t i = 0; i < crowds; ++i)
      crowds_.emplace_back(rig_, first_crowd_port + i).ping();
    require(rig_.daemon().counter("/usage/connections") == crowds * crowd_size,
            "connections are missing");
  }

  /// Over 100,000 echoes, however many connections share them.
  double cpu_per_packet() {
    const std::uint64_t before = rig_.daemon().counter("segments_received");
    const double cpu = rig_.cpu_per_unit([&] {
      for (std::size_t i = 0; i < most_crowds; ++i) crowds_[i % crowds_.size()].ping();
      return 1;
    });
    return cpu / static_cast<double>(rig_.daemon().counter("segments_received") - before);
  }
  double bytes_per_connection() {
    return static_cast<double>(rig_.daemon().process().resident_bytes() - memory_when_empty_) /
           static_cast<double>(crowds_.size() * crowd_size);
  }
  double idle_percent() {
    const auto start = net::Clock::now();
    return rig_.cpu_per_unit([&] {
      std::this_thread::sleep_for(1s);
      return seconds_since(start) * 1e7;
    });
  }

 private:
  Rig rig_;
  std::size_t memory_when_empty_ = 0;
  std::deque<Crowd> crowds_;
};

}  // namespace

void many_connections(Report& report) {
  CrowdedServer few(1);
  CrowdedServer many(most_crowds);
  const auto cost = report.measure({{"syngate", [&] { return many.cpu_per_packet(); }},
                                    {"10,000 connections", [&] { return few.cpu_per_packet(); }}});
  Report::add(
      {"Server CPU for one packet, 100,000 connections", "ns", cost[0], cost[1], {.at_most = 1.2}});
  const auto idle = report.measure({{"syngate", [&] { return many.idle_percent(); }}});
  Report::add({"CPU of the daemon, 100,000 idle connections",
               "%",
               idle[0],
               {},
               {.result = Target::Result::own, .at_most = 1}});
  Report::add({"Memory for each of 100,000 idle connections",
               "B",
               {"syngate", {many.bytes_per_connection()}},
               {},
               {.result = Target::Result::own, .at_most = 2048}});
}

}  // namespace syngate::bench
