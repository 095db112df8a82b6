// What one packet of a flood costs: in the server's whole receive path, and in the gate alone.
#include <fmt/core.h>

#include "flood.hpp"
#include "groups.hpp"

namespace syngate::bench {
namespace {

using namespace std::chrono_literals;
using net::LoadKind;
using Result = Target::Result;

/// The machine's speed changes within a second, so many short rounds compare better than few long.
constexpr unsigned more_rounds = 5;

Contender cpu_per_frame(const Report& report, std::string who, Rig& rig,
                        const net::LoadOptions& load, Answer answer,
                        std::uint64_t pace = even_pace) {
  return {std::move(who), [&rig, load, answer, pace, time = report.size(200ms, 100ms)] {
            return rig.cpu_per_unit([&] { return flood(rig, load, time, answer, pace); });
          }};
}

Contender program_time(const Report& report, std::string who, Rig& rig,
                       const net::LoadOptions& load, Answer answer) {
  return {std::move(who), [&rig, load, answer, time = report.size(100ms, 50ms)] {
            const ProgramTimer timer(rig.network().server_end());
            const std::uint64_t frames = flood(rig, load, time, answer);
            require(timer.runs() >= frames, "frames went past the program");
            return timer.nanoseconds_per_run();
          }};
}

/// The daemon's resident memory and the kernel's memory for its BPF maps, in KiB.
double daemon_memory(Rig& rig) {
  const net::Process& daemon = rig.daemon().process();
  const std::string maps = rig.network().server.sh(
      fmt::format("cat /proc/{}/fdinfo/* | awk '/^memlock:/ {{ sum += $2 }} END {{ print sum }}'",
                  daemon.id()));
  return (static_cast<double>(daemon.resident_bytes()) + std::stod(maps)) / 1024;
}

net::Listener listen_with_linux_cookies(const Rig& rig, bool mptcp = true) {
  rig.network().server.set_sysctl("net.ipv4.tcp_syncookies", "2");
  return {rig.network().server, "0.0.0.0:80", {.mptcp = mptcp}};
}

}  // namespace

void syn_cost(Report& report) {
  Rig own(Traffic::flood);
  Rig floor(Traffic::flood);
  Rig cookies(Traffic::flood);
  Rig proxy(Traffic::flood);
  Rig own_apart(Traffic::flood_apart);
  Rig cookies_apart(Traffic::flood_apart);
  own.syngate(stateless_service);
  own_apart.syngate(stateless_service);
  floor.xdp("bare_tx");
  proxy.synproxy();
  const net::Listener listener = listen_with_linux_cookies(cookies);
  const net::Listener listener_apart = listen_with_linux_cookies(cookies_apart);

  const net::LoadOptions load{.kind = LoadKind::mptcp_syn};
  // The first SYNs, and the periodic work that reads their samples, make more of the daemon
  // resident.
  flood(own, load, 200ms, Answer::mptcp);
  std::this_thread::sleep_for(3s);
  const double memory_before = daemon_memory(own);
  auto cost = report.measure(
      {
          cpu_per_frame(report, "bare XDP_TX", floor, load, Answer::itself),
          cpu_per_frame(report, "syngate", own, load, Answer::mptcp),
          cpu_per_frame(report, "nftables SYNPROXY", proxy, load, Answer::syn_ack),
          cpu_per_frame(report, "Linux SYN cookies", cookies, load, Answer::mptcp),
          cpu_per_frame(report, "syngate", own_apart, load, Answer::mptcp),
          cpu_per_frame(report, "Linux SYN cookies", cookies_apart, load, Answer::mptcp),
          cpu_per_frame(report, "syngate", own, load, Answer::mptcp, top_speed),
          cpu_per_frame(report, "bare XDP_TX", floor, load, Answer::itself, top_speed),
      },
      more_rounds);
  const std::string work = "Server CPU for one MPTCP SYN";
  Report::add({work, "ns", cost[1], cost[0], {.at_most = 1.12}});
  Report::add({work, "ns", cost[1], cost[3], {.result = Result::times_less, .at_least = 3}});
  Report::add({work, "ns", cost[1], cost[2], {.result = Result::times_less}});
  Report::add({"The same, at the generator's top speed", "ns", cost[6], cost[7], {}});
  Report::add({"The same, replies received on the client's core",
               "ns",
               cost[4],
               cost[5],
               {.result = Result::times_less}});
  Report::add({"Memory that those SYNs added after the first 0.2 s",
               "KiB",
               {"syngate", {daemon_memory(own) - memory_before}},
               {},
               {.result = Result::own, .at_most = 0}});
  cost.resize(4);
  report.add(Panel{work, "ns", cost});
}

void kernel_syn_cost(Report& report) {
  const net::LoadOptions load{.kind = LoadKind::mptcp_syn};
  for (const bool mptcp : {false, true}) {
    Rig own(Traffic::flood);
    Rig cookies(Traffic::flood);
    const net::Listener guarded(own.network().server, "0.0.0.0:80", {.mptcp = mptcp});
    const net::Listener alone = listen_with_linux_cookies(cookies, mptcp);
    own.syngate("listen = ':80'\nbackend = 'kernel'\nsyn_cookies = 'always'\nmptcp = true");
    const Answer answer = mptcp ? Answer::mptcp : Answer::syn_ack;
    const auto cost =
        report.measure({cpu_per_frame(report, "syngate", own, load, answer),
                        cpu_per_frame(report, "Linux SYN cookies", cookies, load, answer)},
                       more_rounds);
    Report::add({fmt::format("Server CPU for one SYN, kernel backend, {} listener",
                             mptcp ? "MPTCP" : "TCP"),
                 "ns",
                 cost[0],
                 cost[1],
                 {.result = Result::times_less, .at_least = 3}});
  }
}

void two_cores(Report& report) {
  Rig rig(Traffic::flood_on_each_core);
  Rig other(Traffic::flood_on_each_core);
  for (Rig* each : {&rig, &other}) {
    each->syngate("listen = ':80'\nbackend = 'echo'\nmptcp = true\nsyn_rate_threshold = 100");
    net::Load(each->network(), {.count = 2000, .resets = true}).wait();
  }
  // `second` gets the other core's load. The threshold keeps both services stateless.
  const auto cost = [&](const char* who, Rig* second) {
    return Contender{
        who, [&rig, second, time = report.size(200ms, 100ms)] {
          const auto load = [time](const Rig& at, Core core) {
            return net::Load(at.network(), {.kind = LoadKind::mptcp_syn,
                                            .duration = time,
                                            .per_second = top_speed,
                                            .first = core == Core::server ? 10'000'000U : 0U,
                                            .cpu = cpu_of(core)});
          };
          static_cast<void>(rig.take_replies());
          const ProgramTimer timer(rig.network().server_end());
          net::Load first = load(rig, Core::client);
          const std::uint64_t more = second != nullptr ? load(*second, Core::server).wait() : 0;
          const std::uint64_t sent = first.wait() + (second == &rig ? more : 0);
          require(rig.take_replies().syn_acks >= sent - sent / 50, "SYNs went unanswered");
          return timer.nanoseconds_per_run();
        }};
  };
  const auto time = report.measure(
      {cost("syngate", &rig), cost("one core", nullptr), cost("a gate for each core", &other)}, 3);
  const std::string work = "Gate alone, an MPTCP SYN, two cores at once on one service";
  Report::add({work, "ns", time[0], time[1], {.at_most = 1.1}});
  Report::add({work, "ns", time[0], time[2], {}});
}

void gate_cost(Report& report) {
  Rig own(Traffic::flood);
  Rig floor(Traffic::flood);
  own.syngate(stateless_service);
  floor.xdp("bare_tx");
  const auto gate = [&](const char* packet, const net::LoadOptions& load, Answer answer) {
    return program_time(report, packet, own, load, answer);
  };
  const auto time = report.measure(
      {
          program_time(report, "empty program", floor, {}, Answer::itself),
          gate("a plain SYN", {}, Answer::syn_ack),
          gate("an MPTCP SYN", {.kind = LoadKind::mptcp_syn}, Answer::mptcp),
          gate("a forged ACK", {.kind = LoadKind::ack}, Answer::none),
          gate("a plain SYN", {.ipv6 = true}, Answer::syn_ack),
          gate("an MPTCP SYN", {.kind = LoadKind::mptcp_syn, .ipv6 = true}, Answer::mptcp),
          gate("a forged ACK", {.kind = LoadKind::ack, .ipv6 = true}, Answer::none),
          gate("a cookie request", {.kind = LoadKind::fastopen_syn}, Answer::cookie),
          gate("a wrong cookie",
               {.kind = LoadKind::fastopen_syn,
                .cookie = {1, 2, 3, 4, 5, 6, 7, 8},
                .payload = "GET /"},
               Answer::cookie),
          gate("traffic that is not ours", {.kind = LoadKind::ack, .port = 81}, Answer::reset),
      },
      more_rounds);
  const Figure& empty = time[0];
  const auto above_empty = [&](const Figure& figure, double most) {
    Report::add({"Gate alone, " + figure.who,
                 "ns",
                 figure,
                 empty,
                 {.result = Result::difference, .at_most = most}});
  };
  const auto beside = [&](const std::string& work, const Figure& figure, const Figure& peer,
                          double most) {
    Report::add({"Gate less the empty program, " + work,
                 "ns",
                 figure.above(empty),
                 peer.above(empty),
                 {.at_most = most}});
  };
  for (std::size_t i = 1; i <= 3; ++i) above_empty(time[i], 80);
  above_empty(time[9], 10);
  for (std::size_t i = 1; i <= 3; ++i) {
    beside(time[i].who + " over IPv6", time[i + 3], time[i].named("IPv4"), 1.4);
  }
  beside(time[7].who, time[7], time[1], 1.4);
  beside(time[8].who, time[8], time[1], 1.8);
}

void many_services(Report& report) {
  constexpr std::uint16_t count = 1000;
  std::string services = stateless_service;
  for (unsigned i = 1; i < count; ++i) {
    services += fmt::format(
        "[[service]]\nname = 's{0}'\nlisten = ':{0}'\nbackend = 'echo'\nsyn_cookies = 'always'\n",
        80 + i);
  }
  Rig one(Traffic::flood);
  Rig many(Traffic::flood);
  one.syngate(stateless_service);
  many.syngate(services);
  const auto cost = report.measure(
      {
          cpu_per_frame(report, "syngate", many, {.ports = count}, Answer::syn_ack),
          cpu_per_frame(report, "1 service", one, {}, Answer::syn_ack),
      },
      more_rounds);
  Report::add({"Server CPU for one SYN, 1,000 services", "ns", cost[0], cost[1], {.at_most = 1.2}});
}

}  // namespace syngate::bench
