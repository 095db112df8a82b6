#include "net/network.hpp"

#include <fmt/core.h>
#include <net/if.h>
#include <sys/ioctl.h>
#include <sys/socket.h>

#include <cstring>

#include "net/load.hpp"

namespace syngate::net {
namespace {

ifreq query_device(const Device& device, unsigned long request) {
  const sys::Fd socket(
      device.where.run([] { return ::socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0); }));
  ifreq answer{};
  device.name.copy(answer.ifr_name, IFNAMSIZ - 1);
  sys::check(::ioctl(socket.get(), request, &answer), "query " + device.name);
  return answer;
}

void add_addresses(const Device& device, const char* v4, const char* v6, const std::string& more) {
  device.where.sh(fmt::format(
      "ip -batch - <<END\naddress add {1}/24 dev {0}\naddress add {2}/64 dev {0} nodad\n{3}\nEND",
      device.name, v4, v6, more));
}

}  // namespace

std::string endpoint(const std::string& address, std::uint16_t port) {
  return address.find(':') == std::string::npos ? fmt::format("{}:{}", address, port)
                                                : fmt::format("[{}]:{}", address, port);
}

int Device::index() const { return query_device(*this, SIOCGIFINDEX).ifr_ifindex; }

std::array<std::uint8_t, 6> Device::mac() const {
  const ifreq answer = query_device(*this, SIOCGIFHWADDR);
  std::array<std::uint8_t, 6> address{};
  std::memcpy(address.data(), answer.ifr_hwaddr.sa_data, address.size());
  return address;
}

void add_veth(const Device& a, const Device& b, const VethOptions& options) {
  const std::string shape = fmt::format("mtu {} numtxqueues {} numrxqueues {}", options.mtu,
                                        options.queues, options.queues);
  a.where.sh(fmt::format("ip link add name {0} {1} type veth peer name {2} {1} netns {3}", a.name,
                         shape, b.name, b.where.path()));
  // A veth end takes XDP_TX frames only with GRO on. A GRO limit of one byte then merges nothing.
  for (const Device* end : {&a, &b}) {
    if (!options.offloads) {
      end->where.sh(fmt::format("ethtool -K {0} tx off gro on; ip link set dev {0} gro_max_size 1",
                                end->name));
    }
    end->where.sh(fmt::format("ip link set dev {} up", end->name));
  }
  // The kernel may put off the carrier event for a second, and drops frames until then.
  for (const Device* end : {&a, &b}) {
    const auto is_up = [&] {
      return end->where.sh("ip link show dev " + end->name).find("state UP") != std::string::npos;
    };
    if (!eventually(is_up)) throw sys::Error(end->name + " did not come up");
  }
}

void defer_receiving(const Device& device, std::chrono::microseconds interval) {
  const auto script = fmt::format(
      "cd /sys/class/net/{}; echo {} >gro_flush_timeout; echo 100 >napi_defer_hard_irqs",
      device.name, interval.count() * 1000);
  const Outcome outcome = device.where.exec({"sh", "-ec", script}, {.own_sysfs = true});
  if (outcome.status != 0) throw sys::Error(outcome.err);
}

Network::Network(const NetworkOptions& options) {
  const VethOptions veth{options.queues, options.mtu, options.offloads};
  if (options.impaired) {
    link_ = std::make_unique<Link>(client_end(), server_end(), veth);
  } else {
    add_veth(client_end(), server_end(), veth);
  }
  add_addresses(client_end(), client_v4, client_v6, "");
  own_load_sources(client);
  add_addresses(server_end(), server_v4, server_v6,
                fmt::format("route add {} via {}\nroute add {} via {}", load_prefix_v4, client_v4,
                            load_prefix_v6, client_v6));
}

Link& Network::link() const {
  if (!link_) throw sys::Error("this network was made without an impaired link");
  return *link_;
}

}  // namespace syngate::net
