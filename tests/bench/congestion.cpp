// The engine's BBR beside Linux's, over links that are slower than the CPU.
#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <future>
#include <thread>

#include "groups.hpp"
#include "net/transfer.hpp"
#include "source.hpp"

namespace syngate::bench {
namespace {

using namespace std::chrono_literals;
using Stack = Source::Stack;

net::Impairment lossy_link(std::chrono::milliseconds round_trip, int loss_percent, unsigned seed) {
  return {.loss = loss_percent / 100.0,
          .delay = round_trip / 2,
          .bits_per_second = 100'000'000,
          .queue = 20ms,
          .seed = seed};
}

/// The two contenders, each behind a link of its own.
struct Duel {
  explicit Duel(std::size_t size = std::size_t{1} << 40)
      : sources{Source(Stack::syngate, "bbr", size), Source(Stack::kernel, "bbr", size)} {}

  /// Runs both at once, so that they meet the same machine. `work` takes a source and a seed, and
  /// returns one sample for each row.
  template <typename Work>
  void run(unsigned rounds, const Work& work) {
    for (unsigned round = 1; round <= rounds; ++round) {
      auto theirs = std::async(std::launch::async, [&] { return work(sources[1], round); });
      const std::vector<double> own = work(sources[0], round);
      const std::vector<double> peer = theirs.get();
      rows.resize(own.size(), {Figure{"syngate"}, Figure{"Linux BBR"}});
      for (std::size_t row = 0; row < rows.size(); ++row) {
        rows[row].first.samples.push_back(own[row]);
        rows[row].second.samples.push_back(peer[row]);
      }
    }
  }
  void add(std::size_t row, const std::string& work, const char* unit, const Target& target) const {
    Report::add({work, unit, rows.at(row).first, rows.at(row).second, target});
  }

  std::array<Source, 2> sources;
  std::vector<std::pair<Figure, Figure>> rows;
};

/// Goodput, the mean wait in the link's queue, and the share of retransmitted segments.
std::vector<double> lone_download(const Source& source, const net::Impairment& link,
                                  std::chrono::milliseconds time) {
  source.network().link().impair(link);
  const double speed = source.download(time);
  const auto seen = source.network().link().downstream();
  // A reset that is lost would leave the server sending into the next round.
  source.network().link().impair({});
  std::this_thread::sleep_for(2 * link.delay + link.queue);
  return {speed, static_cast<double>(seen.mean_wait().count()) / 1e6,
          100 * seen.retransmitted_share()};
}

/// False while the daemon has not learnt of the address.
bool fetch_cookie(const Source& source, const std::string& server, std::size_t size) try {
  const auto socket = source.request({.fastopen = true}, net::endpoint(server, 80));
  return net::receive_pattern(socket) == net::whole(size);
} catch (const sys::Error&) {
  return false;
}

/// Milliseconds from the SYN to the last byte, with one client and path for each server address.
std::vector<double> reply_times(const Source& source, const std::vector<std::string>& servers,
                                unsigned each, std::size_t size) {
  const auto fetch = [&](const std::string& server) {
    std::vector<double> times;
    while (times.size() < each) {
      const auto start = net::Clock::now();
      const net::Socket socket = source.request({.fastopen = true}, net::endpoint(server, 80));
      for (std::size_t bytes = 0; bytes < size;) bytes += receive_checked(socket, bytes);
      times.push_back(1000 * seconds_since(start));
      // Only a SYN or SYN-ACK that was lost, and so repeated after a second, may go without.
      require(socket.used_fastopen() || times.back() > 300, "a request did not use Fast Open");
    }
    return times;
  };
  std::vector<std::future<std::vector<double>>> running;
  running.reserve(servers.size());
  for (const auto& server : servers)
    running.push_back(std::async(std::launch::async, fetch, server));
  std::vector<double> all;
  for (auto& one : running) std::ranges::copy(one.get(), std::back_inserter(all));
  std::ranges::sort(all);
  return all;
}

}  // namespace

void goodput(Report& report) {
  const auto time = report.size(5000ms, 3000ms);
  constexpr std::array round_trips = {20ms, 100ms};
  std::array<Duel, round_trips.size()> duels;
  for (const int percent : {0, 1, 3}) {
    const auto run = [&](std::size_t which) {
      duels.at(which).rows.clear();
      duels.at(which).run(2 * report.rounds(), [&](const Source& source, unsigned seed) {
        return lone_download(source, lossy_link(round_trips.at(which), percent, seed), time);
      });
    };
    auto other = std::async(std::launch::async, run, 1);
    run(0);
    other.get();
    for (std::size_t which = 0; which < duels.size(); ++which) {
      const auto path = fmt::format("{} ms, {}% loss", round_trips.at(which).count(), percent);
      duels.at(which).add(0, "Goodput, 100 Mbit/s, " + path, "Mbit/s", {.at_least = 0.95});
      duels.at(which).add(1, "Its mean queueing delay", "ms", {.at_most = 1.25});
      duels.at(which).add(2, "Its retransmitted segments", "%", {.at_most = 1.25});
    }
  }
}

void fairness(Report& report) {
  const auto time = report.size(6000ms, 4000ms);
  Duel duel;
  duel.run(report.rounds(), [&](const Source& source, unsigned seed) {
    // Two bandwidth-delay products. With one, either BBR leaves CUBIC next to nothing.
    net::Impairment link = lossy_link(20ms, 0, seed);
    link.queue = 40ms;
    source.network().link().impair(link);
    auto bbr = std::async(std::launch::async, [&] { return source.download(time); });
    const double left = source.download(time, false, Source::rival_port);
    bbr.get();
    std::this_thread::sleep_for(100ms);
    return std::vector{left};
  });
  duel.add(0, "What one BBR flow leaves a Linux CUBIC flow", "Mbit/s", {.at_least = 0.8});
}

void short_replies(Report& report) {
  constexpr std::size_t size = 100'000;
  Duel duel(size);
  std::vector<std::string> servers;
  for (int host = 10; host < 26; ++host) servers.push_back(fmt::format("198.18.0.{}", host));
  for (const Source& source : duel.sources) {
    for (const auto& server : servers) {
      source.network().server.sh(fmt::format("ip address add {}/24 dev srv0", server));
      require(net::eventually([&] { return fetch_cookie(source, server, size); }),
              "an address is not served");
    }
  }
  duel.run(report.rounds(), [&](const Source& source, unsigned round) {
    unsigned seed = 100 * round;
    for (const auto& server : servers) {
      source.network().link().impair(lossy_link(50ms, 1, ++seed), server);
    }
    const auto times = reply_times(source, servers, report.size(14U, 8U), size);
    return std::vector{times[times.size() / 2], times[times.size() * 95 / 100]};
  });
  const std::string work = "100 KB with Fast Open, 50 ms, 1% loss: ";
  duel.add(0, work + "median", "ms", {.at_most = 1});
  duel.add(1, work + "95th percentile", "ms", {.at_most = 1});
}

void unequal_paths(Report& report) {
  const auto time = report.size(6000ms, 3000ms);
  Duel duel;
  for (const Source& source : duel.sources) source.add_second_path();
  duel.run(2 * report.rounds(), [&](const Source& source, unsigned seed) {
    net::Link& link = source.network().link();
    link.impair({.loss = 0.01, .delay = 10ms, .bits_per_second = 50'000'000, .seed = seed});
    link.impair({.loss = 0.01, .delay = 40ms, .bits_per_second = 20'000'000, .seed = seed + 100},
                Source::second_client);
    const double speed = source.download(time, true);
    std::this_thread::sleep_for(150ms);
    return std::vector{speed};
  });
  duel.add(0, "MPTCP, 50 Mbit/s at 20 ms and 20 at 80 ms, 1% loss", "Mbit/s", {.at_least = 1});
}

}  // namespace syngate::bench
