// Protocol behaviour over impaired links, where the path is the limit and the CPU is not.
#include <array>
#include <future>

#include "groups.hpp"
#include "source.hpp"

namespace syngate::bench {
namespace {

using namespace std::chrono_literals;

/// The longest wait for data, in ms, in an MPTCP download whose first path is cut on the way.
double stall_after_a_cut(const Source& source) {
  const net::Socket socket = source.request({.mptcp = true});
  auto last = net::Clock::now();
  double longest = 0;
  for (std::size_t bytes = 0; bytes < 4'000'000; last = net::Clock::now()) {
    bytes += receive_checked(socket, bytes);
    longest = std::max(longest, seconds_since(last));
    if (bytes >= 2'000'000) source.network().link().cut(net::client_v4);
  }
  source.network().link().restore(net::client_v4);
  socket.reset();
  return longest * 1000;
}

}  // namespace

void two_paths(Report& report) {
  const Source one(Source::Stack::syngate, "bbr");
  const Source two(Source::Stack::syngate, "bbr");
  const net::Impairment path{.delay = 10ms, .bits_per_second = 20'000'000};
  one.network().link().impair(path);
  two.network().link().impair(path);
  two.network().link().impair(path, Source::second_client);
  two.add_second_path();
  const auto time = report.size(2500ms, 1500ms);
  std::array speed = {Figure{"syngate"}, Figure{"one path"}};
  for (unsigned round = 0; round < report.rounds(); ++round) {
    auto alone = std::async(std::launch::async, [&] { return one.download(time, true); });
    speed[0].samples.push_back(two.download(time, true));
    speed[1].samples.push_back(alone.get());
  }
  Report::add(
      {"MPTCP over two paths of 20 Mbit/s", "Mbit/s", speed[0], speed[1], {.at_least = 1.8}});
  const auto stall = report.measure({{"syngate", [&] { return stall_after_a_cut(two); }}});
  Report::add({"Longest stall when the first of the two is cut",
               "ms",
               stall[0],
               {},
               {.result = Target::Result::own, .at_most = 2000}});
}

void first_byte(Report& report) {
  const net::Network network({.impaired = true});
  const net::Server server(network.server, "0.0.0.0:7", net::serve_echo, {.fastopen = true});
  const net::Daemon daemon(network.client, R"(
    [[forward]]
    name = 'fast'
    listen = '127.0.0.1:9001'
    to = '198.18.0.2:7'
    fastopen = true
    [[forward]]
    name = 'plain'
    listen = '127.0.0.1:9002'
    to = '198.18.0.2:7')",
                           {.interface = net::client_device});
  network.link().impair({.delay = 25ms});
  const auto round_trips = [&](std::uint16_t port) {
    const auto start = net::Clock::now();
    const auto socket = net::Socket::connect(network.client, net::endpoint("127.0.0.1", port));
    require(socket.echo("ping") == "ping", "a wrong echo");
    return seconds_since(start) / 0.05;
  };
  round_trips(9001);  // Fetches the cookie.
  const auto trips = report.measure({{"syngate", [&] { return round_trips(9001); }},
                                     {"without Fast Open", [&] { return round_trips(9002); }}});
  Report::add({"First reply byte through a forward, 50 ms link",
               "RTT",
               trips[0],
               trips[1],
               {.result = Target::Result::own, .at_most = 1.1}});
}

}  // namespace syngate::bench
