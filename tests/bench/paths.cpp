// Protocol behaviour over impaired links, where the path is the limit and the CPU is not.
#include <fmt/core.h>

#include <future>

#include "groups.hpp"
#include "net/transfer.hpp"
#include "rig.hpp"

namespace syngate::bench {
namespace {

using namespace std::chrono_literals;

void serve_endless(net::Socket& socket) { net::send_pattern(socket, std::size_t{1} << 40); }

/// A server of an endless pattern on port 80 of an impaired link: Linux, or the relay before it.
class Source {
 public:
  explicit Source(bool relayed)
      : server_(network_.server, relayed ? "127.0.0.1:8080" : "0.0.0.0:80", serve_endless) {
    use_cubic(network_);
    network_.server.set_sysctl("net.ipv4.tcp_no_metrics_save", "1");
    if (relayed) {
      daemon_.emplace(network_.server,
                      "[[service]]\nname = 'source'\nlisten = ':80'\nbackend = '127.0.0.1:8080'\n"
                      "mptcp = true");
    }
  }

  [[nodiscard]] const net::Network& network() const { return network_; }

  /// The mean Mbit/s of `flows` downloads at once, from their first SYN on.
  [[nodiscard]] double download(std::chrono::milliseconds time, unsigned flows, bool mptcp) const {
    std::vector<std::future<std::size_t>> counts(flows);
    const auto end = net::Clock::now() + time;
    for (auto& count : counts) {
      count = std::async(std::launch::async, [=, this] { return receive_until(end, mptcp); });
    }
    std::size_t bytes = 0;
    for (auto& count : counts) bytes += count.get();
    return static_cast<double>(bytes) * 8e-3 / static_cast<double>(time.count() * flows);
  }

  /// The longest wait for data, in ms, in an MPTCP download whose first path is cut on the way.
  [[nodiscard]] double stall_after_a_cut() const {
    const net::Socket socket = connect(true);
    auto last = net::Clock::now();
    double longest = 0;
    for (std::size_t bytes = 0; bytes < 4'000'000; last = net::Clock::now()) {
      bytes += receive_checked(socket, bytes);
      longest = std::max(longest, seconds_since(last));
      if (bytes >= 2'000'000) network_.link().cut(net::client_v4);
    }
    network_.link().restore(net::client_v4);
    socket.reset();
    return longest * 1000;
  }

 private:
  [[nodiscard]] net::Socket connect(bool mptcp) const {
    return net::Socket::connect(network_.client, net::endpoint(net::server_v4, 80),
                                {.mptcp = mptcp});
  }
  static std::size_t receive_checked(const net::Socket& socket, std::size_t offset) {
    const std::string data = socket.receive_some();
    require(!data.empty() && data == net::pattern(data.size(), offset), "a download went wrong");
    return data.size();
  }
  [[nodiscard]] std::size_t receive_until(net::Clock::time_point end, bool mptcp) const {
    const net::Socket socket = connect(mptcp);
    std::size_t bytes = 0;
    // What a repaired loss releases after the end was not delivered in time.
    for (std::size_t more = 0; net::Clock::now() < end; more = receive_checked(socket, bytes)) {
      bytes += more;
    }
    socket.reset();
    return bytes;
  }

  net::Network network_{{.impaired = true}};
  net::Server server_;
  std::optional<net::Daemon> daemon_;
};

}  // namespace

void goodput(Report& report) {
  const Source own(true);
  const Source peer(false);
  const auto time = report.size(4000ms, 2000ms);
  for (const int percent : {0, 1, 3}) {
    // Loss keeps a flow far below the link's rate, so four flows give four samples of it at once.
    const unsigned flows = percent == 0 ? 1 : 4;
    Figure ours{"syngate"};
    Figure theirs{"Linux CUBIC"};
    for (unsigned round = 0; round < report.rounds(); ++round) {
      for (const Source* source : {&own, &peer}) {
        source->network().link().impair({.loss = percent / 100.0,
                                         .delay = 10ms,
                                         .bits_per_second = 100'000'000,
                                         .queue = 20ms,
                                         .seed = round + 1});
      }
      auto other =
          std::async(std::launch::async, [&] { return peer.download(time, flows, false); });
      ours.samples.push_back(own.download(time, flows, false));
      theirs.samples.push_back(other.get());
    }
    Report::add({fmt::format("Goodput, 100 Mbit/s, 20 ms round trip, {}% loss", percent),
                 "Mbit/s",
                 ours,
                 theirs,
                 {.at_least = 0.9}});
  }
}

void two_paths(Report& report) {
  const Source one(true);
  const Source two(true);
  const net::Impairment path{.delay = 10ms, .bits_per_second = 20'000'000};
  one.network().link().impair(path);
  two.network().link().impair(path);
  two.network().link().impair(path, "198.18.0.3");
  two.network().client.sh(
      "ip address add 198.18.0.3/24 dev cli0; ip mptcp endpoint add 198.18.0.3 subflow");
  const auto time = report.size(2500ms, 1500ms);
  const auto speed = report.measure({{"syngate", [&] { return two.download(time, 1, true); }},
                                     {"one path", [&] { return one.download(time, 1, true); }}});
  Report::add(
      {"MPTCP over two paths of 20 Mbit/s", "Mbit/s", speed[0], speed[1], {.at_least = 1.8}});
  const auto stall = report.measure({{"syngate", [&] { return two.stall_after_a_cut(); }}});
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
