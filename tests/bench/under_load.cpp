// What real clients get while the port takes a SYN load.
#include <fmt/core.h>

#include <algorithm>

#include "flood.hpp"
#include "groups.hpp"

namespace syngate::bench {
namespace {

using namespace std::chrono_literals;

/// In microseconds. The client takes its core from the load generator for each connection.
double slowest_percent_of_connects(const Rig& rig, std::size_t count) {
  return std::async(std::launch::async,
                    [&] {
                      prefer(0);
                      std::vector<double> times;
                      while (times.size() < count) {
                        std::this_thread::sleep_for(1ms);
                        const auto start = net::Clock::now();
                        const net::Socket socket = rig.connect();
                        times.push_back(seconds_since(start) * 1e6);
                        require(socket.echo("ping") == "ping", "a wrong echo");
                      }
                      std::sort(times.begin(), times.end());
                      return times[count * 99 / 100];
                    })
      .get();
}

/// The percentage of clients that get their page and keep the feature which they ask for.
double share_served(const char* who, const Rig& rig, net::SocketOptions options, unsigned clients) {
  const OnCore core(Core::client);
  static_cast<void>(net::http_get(rig.connect(options)));
  net::Load load(rig.network(), {.kind = net::LoadKind::mptcp_syn, .per_second = 100'000});
  // Linux keeps 4,096 handshakes before it turns to cookies.
  require(net::eventually([&] { return load.sent() > 20'000; }), "the load did not start");
  options.timeout = 3s;
  unsigned served = 0;
  for (unsigned i = 0; i < clients; ++i) {
    try {
      const net::Socket socket = rig.connect(options);
      socket.send("GET / HTTP/1.1\r\nHost: test\r\n\r\n");
      if (socket.receive_some().ends_with(net::Nginx::page) &&
          (options.mptcp ? socket.is_mptcp() : socket.used_fastopen())) {
        ++served;
      }
    } catch (const sys::Error& error) {
      fmt::print(stderr, "{} did not serve a client: {}\n", who, error.what());
    }
  }
  return 100.0 * served / clients;
}

/// nginx takes Fast Open clients itself. It has no MPTCP listener, so HAProxy takes those.
void compare_guards(Report& report, const std::string& work, const net::SocketOptions& client) {
  const std::string features = "listen = ':80'\nfastopen = true\nmptcp = true\n";
  Rig engine(Traffic::flood);
  Rig kernel(Traffic::flood);
  Rig alone(Traffic::flood);
  Rig proxy(Traffic::flood);
  for (Rig* rig : {&kernel, &alone, &proxy}) {
    if (client.mptcp) {
      rig->nginx("127.0.0.1:8080").haproxy("127.0.0.1:8080", client);
    } else {
      rig->nginx("80 fastopen=4096");
    }
  }
  engine.nginx("127.0.0.1:8080").syngate(features + "backend = '127.0.0.1:8080'");
  kernel.syngate(features + "backend = 'kernel'");
  proxy.synproxy();
  const auto contender = [&](const char* who, Rig& rig) {
    return Contender{who,
                     [&, who] { return share_served(who, rig, client, report.size(200U, 50U)); }};
  };
  const auto share = report.measure(
      {contender("syngate, engine", engine), contender("syngate, kernel backend", kernel),
       contender("Linux alone", alone), contender("nftables SYNPROXY", proxy)});
  const Target nearly_all{.result = Target::Result::own, .at_least = 99};
  Report::add({work + ", engine", "%", share[0], share[2], nearly_all});
  Report::add({work + ", kernel backend", "%", share[1], share[3], nearly_all});
  report.add(Panel{work, "%", share});
}

}  // namespace

void connect_latency(Report& report) {
  Rig rig(Traffic::flood);
  rig.syngate(stateless_service);
  const OnCore core(Core::client);
  net::LoadOptions half{.kind = net::LoadKind::mptcp_syn, .count = 100'000'000};
  const auto top = flood(rig, half, 1s, Answer::mptcp, top_speed);
  half.per_second = top / 2;

  const auto count = report.size<std::size_t>(1500, 500);
  Figure rate;
  const auto loaded = [&] {
    static_cast<void>(rig.take_replies());
    net::Load load(rig.network(), half);
    const auto start = net::Clock::now();
    const double time = slowest_percent_of_connects(rig, count);
    load.stop();
    rate.samples.push_back(static_cast<double>(rig.take_replies().syn_acks) / seconds_since(start));
    return time;
  };
  const auto time = report.measure(
      {{"syngate", loaded}, {"calm", [&] { return slowest_percent_of_connects(rig, count); }}});
  Report::add({fmt::format("99th-percentile connect at {:.0f}k SYN/s (top: {}k)",
                           rate.median() / 1000, top / 1000),
               "µs",
               time[0],
               time[1],
               {.at_most = 2}});
}

void features_under_load(Report& report) {
  compare_guards(report, "Fast Open data accepted under SYN load", {.fastopen = true});
  compare_guards(report, "MPTCP kept under SYN load", {.mptcp = true});
}

}  // namespace syngate::bench
