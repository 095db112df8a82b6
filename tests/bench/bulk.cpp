// One long connection at full speed, with every byte checked by its receiver.
#include <fmt/core.h>

#include <algorithm>
#include <deque>
#include <span>

#include "groups.hpp"
#include "rig.hpp"
#include "tape.hpp"

namespace syngate::bench {
namespace {

enum class Way : char { download = 'd', upload = 'u' };

std::size_t bulk_size(const Report& report) {
  return report.size(250U, 100U) * std::size_t{1'000'000};
}

/// The client's first byte chooses the way. An upload that arrived whole is answered with "ok".
net::Server::Handler serve_bulk(std::size_t size) {
  return [size](net::Socket& socket) {
    if (Way{socket.receive(1).at(0)} == Way::download) {
      send_tape(socket, size);
    } else if (receive_tape(socket) == size) {
      socket.send("ok");
    }
  };
}

Contender gigabits(std::string who, const Rig& rig, std::size_t size, Way way, bool mptcp) {
  return {std::move(who), [&rig, size, way, mptcp] {
            const OnCore core(Core::client);
            const net::Socket socket = rig.connect({.mptcp = mptcp});
            const auto start = net::Clock::now();
            socket.send(std::string(1, static_cast<char>(way)));
            if (way == Way::upload) send_tape(socket, size);
            require(way == Way::upload ? socket.receive(2) == "ok" : receive_tape(socket) == size,
                    "a transfer was not whole");
            require(socket.is_mptcp() == mptcp, "a connection fell back to TCP");
            return static_cast<double>(size) * 8e-9 / seconds_since(start);
          }};
}

const char* name_of(Way way) { return way == Way::upload ? "upload" : "download"; }

const Figure& fastest(std::span<const Figure> figures) {
  return *std::ranges::max_element(figures, {}, &Figure::median);
}

}  // namespace

// Each side is tried with each of its settings, and its fastest counts.
void relay_bulk(Report& report) {
  const std::size_t size = bulk_size(report);
  const std::string backend = "127.0.0.1:8080";
  for (const bool mptcp : {false, true}) {
    std::deque<Rig> rigs;
    std::vector<std::string> names;
    const auto add_rig = [&](const char* congestion, const std::string& name) -> Rig& {
      names.push_back(name);
      return rigs.emplace_back(Traffic::offloaded, congestion).server(backend, serve_bulk(size));
    };
    for (const char* congestion : {"cubic", "bbr"}) {
      add_rig(congestion, congestion)
          .syngate(fmt::format("listen = ':80'\nbackend = '{}'\nmptcp = {}\ncongestion = '{}'",
                               backend, mptcp, congestion),
                   "auto");
    }
    for (const bool splice : {false, true}) {
      for (const char* congestion : {"cubic", "bbr"}) {
        add_rig(congestion, fmt::format("HAProxy ({}{})", congestion, splice ? ", splicing" : ""))
            .haproxy(backend, {.mptcp = mptcp}, splice);
      }
    }
    for (const Way way : {Way::download, Way::upload}) {
      std::vector<Contender> contenders;
      contenders.reserve(rigs.size());
      for (std::size_t i = 0; i < rigs.size(); ++i) {
        contenders.push_back(gigabits(names[i], rigs[i], size, way, mptcp));
      }
      const auto speed = report.measure(contenders, 3);
      const Figure& own = fastest(std::span(speed).first(2));
      const auto work =
          fmt::format("Relayed {}, {} ({})", name_of(way), mptcp ? "MPTCP" : "TCP", own.who);
      const Figure& best = fastest(std::span(speed).subspan(2));
      const Figure& copying = fastest(std::span(speed).subspan(2, 2));
      Report::add({work, "Gbit/s", own, best, {.at_least = 1.25}});
      if (&copying != &best) Report::add({work, "Gbit/s", own, copying, {}});
    }
  }
}

void kernel_bulk(Report& report) {
  const std::size_t size = bulk_size(report);
  const std::string service = "listen = ':80'\nbackend = 'kernel'\nsyn_cookies = 'always'";
  Rig at_tc(Traffic::offloaded), native(Traffic::offloaded), alone(Traffic::offloaded);
  at_tc.server("0.0.0.0:80", serve_bulk(size)).syngate(service, "tc");
  native.server("0.0.0.0:80", serve_bulk(size)).syngate(service, "native");
  alone.server("0.0.0.0:80", serve_bulk(size));
  for (const Way way : {Way::download, Way::upload}) {
    // Single rounds differ by more than the target's margin.
    const auto speed = report.measure({gigabits("syngate", at_tc, size, way, false),
                                       gigabits("no syngate", alone, size, way, false),
                                       gigabits("syngate", native, size, way, false)},
                                      3);
    const auto work = fmt::format("Kernel service while stateless, {}, ", name_of(way));
    Report::add({work + "TC", "Gbit/s", speed[0], speed[1], {.at_least = 0.95}});
    Report::add({work + "native XDP", "Gbit/s", speed[2], speed[1], {}});
  }
}

}  // namespace syngate::bench
