// One long connection at full speed, with every byte checked by its receiver.
#include <fmt/core.h>

#include "groups.hpp"
#include "net/transfer.hpp"
#include "rig.hpp"

namespace syngate::bench {
namespace {

enum class Way : char { download = 'd', upload = 'u' };

std::size_t bulk_size(const Report& report) {
  return report.size(400U, 100U) * std::size_t{1'000'000};
}

/// The client's first byte chooses the way. An upload that arrived whole is answered with "ok".
net::Server::Handler serve_bulk(std::size_t size) {
  return [size](net::Socket& socket) {
    if (Way{socket.receive(1).at(0)} == Way::download) {
      net::send_pattern(socket, size);
    } else if (net::receive_pattern(socket) == net::whole(size)) {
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
            if (way == Way::upload) net::send_pattern(socket, size);
            require(way == Way::upload ? socket.receive(2) == "ok"
                                       : net::receive_pattern(socket) == net::whole(size),
                    "a transfer was not whole");
            require(socket.is_mptcp() == mptcp, "a connection fell back to TCP");
            return static_cast<double>(size) * 8e-9 / seconds_since(start);
          }};
}

const char* name_of(Way way) { return way == Way::upload ? "upload" : "download"; }

}  // namespace

void relay_bulk(Report& report) {
  const std::size_t size = bulk_size(report);
  const std::string backend = "127.0.0.1:8080";
  for (const bool mptcp : {false, true}) {
    Rig own, peer;
    own.server(backend, serve_bulk(size))
        .syngate(fmt::format("listen = ':80'\nbackend = '{}'\nmptcp = {}", backend, mptcp));
    peer.server(backend, serve_bulk(size)).haproxy(backend, {.mptcp = mptcp});
    for (const Way way : {Way::download, Way::upload}) {
      const auto speed = report.measure({gigabits("syngate", own, size, way, mptcp),
                                         gigabits("HAProxy", peer, size, way, mptcp)});
      Report::add({fmt::format("Relayed {}, {}", name_of(way), mptcp ? "MPTCP" : "TCP"),
                   "Gbit/s",
                   speed[0],
                   speed[1],
                   {.at_least = 1}});
    }
  }
}

void kernel_bulk(Report& report) {
  const std::size_t size = bulk_size(report);
  Rig own, peer;
  own.server("0.0.0.0:80", serve_bulk(size))
      .syngate("listen = ':80'\nbackend = 'kernel'\nsyn_cookies = 'always'");
  peer.server("0.0.0.0:80", serve_bulk(size)).xdp("bare_pass");
  for (const Way way : {Way::download, Way::upload}) {
    // Single rounds differ by more than the target's margin.
    const auto speed = report.measure({gigabits("syngate", own, size, way, false),
                                       gigabits("bare XDP_PASS", peer, size, way, false)},
                                      3);
    Report::add({fmt::format("Kernel backend while stateless, {}", name_of(way)),
                 "Gbit/s",
                 speed[0],
                 speed[1],
                 {.at_least = 0.95}});
  }
}

}  // namespace syngate::bench
