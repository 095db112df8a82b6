#include "rig.hpp"

#include <fmt/format.h>

#include <set>
#include <sstream>

#include "report.hpp"

namespace syngate::bench {
namespace {

/// Runs `script` in the device's folder of sysfs.
void configure(const net::Device& device, const std::string& script) {
  const auto outcome =
      device.where.exec({"sh", "-ec", fmt::format("cd /sys/class/net/{}; {}", device.name, script)},
                        {.own_sysfs = true});
  require(outcome.status == 0, outcome.err);
}

/// As sysfs takes it: words of 32 bits.
std::string cpu_mask(Core core) {
  std::string mask = fmt::format("{:x}", 1U << cpu_of(core) % 32);
  for (unsigned word = 0; word < cpu_of(core) / 32; ++word) mask += ",00000000";
  return mask;
}

std::set<pid_t> receive_threads(const net::Device& device) {
  std::istringstream ids(device.where.sh(
      fmt::format("grep -ls '^napi/{}-' /proc/[0-9]*/comm | cut -d/ -f3", device.name)));
  return {std::istream_iterator<pid_t>(ids), {}};
}

/// Moves a device's receive work out of its sender's context, into a thread on `core`. While frames
/// keep coming, the thread takes them at intervals, as under a NIC's interrupt moderation.
pid_t start_receive_thread(const net::Device& device, Core core, bool flooded) {
  const std::set<pid_t> before = receive_threads(device);
  configure(device, fmt::format("echo {} >gro_flush_timeout; echo {} >napi_defer_hard_irqs; "
                                "echo 1 >threaded",
                                flooded ? 100'000 : 50'000, flooded ? 1 : 2));
  std::set<pid_t> started = receive_threads(device);
  std::erase_if(started, [&](pid_t id) { return before.contains(id); });
  require(started.size() == 1, "cannot tell the receive thread of " + device.name);
  net::pin(*started.begin(), cpu_of(core));
  if (!flooded) prefer(*started.begin());
  return *started.begin();
}

}  // namespace

// The first two CPUs that the benchmark may use.
unsigned cpu_of(Core core) {
  static const std::vector<unsigned> allowed = [] {
    cpu_set_t set{};
    sys::check(::sched_getaffinity(0, sizeof set, &set), "read the CPU affinity");
    std::vector<unsigned> cpus;
    for (unsigned cpu = 0; cpu < CPU_SETSIZE; ++cpu) {
      if (CPU_ISSET(cpu, &set)) cpus.push_back(cpu);
    }
    require(cpus.size() >= 2, "the benchmark needs two CPUs");
    return cpus;
  }();
  return allowed.at(static_cast<std::size_t>(core));
}

OnCore::OnCore(Core core) {
  sys::check(::sched_getaffinity(0, sizeof before_, &before_), "read the CPU affinity");
  net::pin(0, cpu_of(core));
}

OnCore::~OnCore() { ::sched_setaffinity(0, sizeof before_, &before_); }

void prefer(pid_t thread) {
  const sched_param lowest{1};
  sys::check(::sched_setscheduler(thread, SCHED_FIFO | SCHED_RESET_ON_FORK, &lowest),
             "raise a thread's priority");
}

void use_congestion(const net::Network& network, const std::string& algorithm) {
  for (const net::Device& end : {network.client_end(), network.server_end()}) {
    end.where.sh(
        fmt::format("ip route replace 198.18.0.0/24 dev {} congctl {}", end.name, algorithm));
  }
  network.server.sh("ip route replace local 127.0.0.1 dev lo table local congctl " + algorithm);
}

Rig::Rig(Traffic traffic, const std::string& congestion)
    : network_({.queues = traffic == Traffic::flood_on_each_core ? 2U : 1U,
                .offloads = traffic == Traffic::offloaded}) {
  const net::Device client = network_.client_end();
  const net::Device server = network_.server_end();
  const bool flooded = traffic != Traffic::connections && traffic != Traffic::offloaded;
  use_congestion(network_, congestion);
  if (traffic == Traffic::offloaded) {
    for (const auto& [end, core] : {std::pair(client, Core::client), {server, Core::server}}) {
      end.where.sh(fmt::format("ethtool -K {} gro on", end.name));
      configure(end, fmt::format("echo {} >queues/rx-0/rps_cpus", cpu_mask(core)));
    }
  }
  if (traffic == Traffic::flood_on_each_core) {
    configure(client, fmt::format("echo {} >queues/tx-0/xps_cpus; echo {} >queues/tx-1/xps_cpus",
                                  cpu_mask(Core::client), cpu_mask(Core::server)));
  } else {
    receive_thread_ = start_receive_thread(server, Core::server, flooded);
    if (traffic != Traffic::flood) start_receive_thread(client, Core::client, false);
  }
  if (flooded) counter_.emplace(client, "count_replies");
  // Linux's first replies to a flood would be lost while they wait for ARP. An entry that ages
  // would also wake the daemon's network monitor, whose first work takes two pages.
  const auto mac = network_.client_end().mac();
  for (const char* address : {net::client_v4, net::client_v6}) {
    network_.server.sh(fmt::format("ip neigh replace {} dev {} lladdr {:02x}", address,
                                   net::server_device, fmt::join(mac, ":")));
  }
  // The gate's route lookup takes a step for each byte, and the Internet's routes end at a /48.
  network_.server.sh(fmt::format("ip route delete {}; ip route add 2001:db8:1::/48 via {}",
                                 net::load_prefix_v6, net::client_v6));
}

Rig& Rig::syngate(const std::string& service, const std::string& attach) {
  const OnCore core(Core::server);
  daemon_.emplace(network_.server,
                  fmt::format("attach = '{}'\n[[service]]\nname = 'bench'\n{}", attach, service));
  return *this;
}

Rig& Rig::nginx(const std::string& listen) {
  const OnCore core(Core::server);
  nginx_.emplace(network_.server, net::NginxOptions{"listen " + listen + " backlog=4096;"});
  return *this;
}

Rig& Rig::haproxy(const std::string& backend, const net::SocketOptions& listener, bool splice) {
  const OnCore core(Core::server);
  const net::Listener socket(network_.server, "0.0.0.0:80", listener);
  haproxy_.emplace(network_.server, "fd@3", backend, net::Launch{.descriptor = socket.fd()},
                   splice ? "option splice-request\n  option splice-response" : "");
  return *this;
}

Rig& Rig::server(const std::string& at, const net::Server::Handler& serve) {
  const OnCore core(Core::server);
  server_.emplace(network_.server, at, serve);
  return *this;
}

Rig& Rig::synproxy() {
  network_.server.sh(R"(nft -f - <<END
table inet guard {
  chain early {
    type filter hook prerouting priority raw
    iifname != lo tcp dport 80 tcp flags syn notrack
  }
  chain input {
    type filter hook input priority filter
    tcp dport 80 ct state invalid,untracked synproxy mss 1460 wscale 7 timestamp sack-perm
    ct state invalid drop
  }
}
END)");
  network_.server.set_sysctl("net.netfilter.nf_conntrack_tcp_loose", "0");
  return *this;
}

Rig& Rig::xdp(const char* program) {
  floor_.emplace(network_.server_end(), program);
  return *this;
}

net::Socket Rig::connect(const net::SocketOptions& options) const {
  return net::Socket::connect(network_.client, net::endpoint(net::server_v4, 80), options);
}

double Rig::server_cpu() {
  std::chrono::nanoseconds used(
      std::stoll(net::read_file(fmt::format("/proc/{}/schedstat", receive_thread_))));
  if (daemon_) used += daemon_->process().cpu_time();
  if (nginx_) used += nginx_->process().cpu_time();
  if (haproxy_) used += haproxy_->process().cpu_time();
  return static_cast<double>(used.count());
}

}  // namespace syngate::bench
