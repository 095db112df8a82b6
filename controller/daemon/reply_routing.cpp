#include "daemon/reply_routing.hpp"

#include <netinet/in.h>

#include <linux/fib_rules.h>
#include <linux/rtnetlink.h>

#include <algorithm>

#include "sys/error.hpp"
#include "sys/listening.hpp"
#include "sys/log.hpp"
#include "sys/netlink.hpp"
#include "sys/socket_address.hpp"

namespace syngate::daemon {
namespace {

using Route = ReplyRouting::Route;

constexpr std::string_view routing_replies = "route a local backend's replies to the relay";
constexpr std::uint32_t loopback_index = 1;
constexpr Address spare_prefix{{0x01}};
constexpr std::uint8_t spare_prefix_length = 64;

/// 0x53 and 24 bits of the name's FNV-1a hash.
std::uint32_t table_of(const std::string& interface) {
  std::uint32_t hash = 2'166'136'261;
  for (const char letter : interface)
    hash = (hash ^ static_cast<std::uint8_t>(letter)) * 16'777'619;
  return 0x53U << 24 | (hash & 0xff'ffffU);
}

class Table {
 public:
  explicit Table(std::uint32_t number) : number_(number) {}

  std::set<Route> rules() {
    std::set<Route> found;
    sys::NetlinkRequest request(RTM_GETRULE, 0, fib_rule_hdr{});
    netlink_.dump(request, "list the routing rules", [&](const nlmsghdr& reply) {
      const sys::NetlinkAttributes rule(reply, sizeof(fib_rule_hdr));
      const auto source = sys::address_from(rule.bytes(FRA_SRC));
      const auto ports = rule.get<fib_rule_port_range>(FRA_SPORT_RANGE);
      if (rule.get<std::uint32_t>(FRA_TABLE) != number_ || !source || !ports) return;
      found.insert({{*source, ports->start}, !rule.bytes(FRA_DST).empty()});
    });
    return found;
  }

  // Without a priority, the kernel puts a rule ahead of all others but that of the local table.
  void change_rule(std::uint16_t type, const Route& route) {
    const auto source = octets_of(route.backend.address);
    sys::NetlinkRequest request(
        type, type == RTM_NEWRULE ? NLM_F_CREATE : 0,
        fib_rule_hdr{.family = sys::family_of(route.backend.address),
                     .dst_len = route.spare_only ? spare_prefix_length : std::uint8_t{0},
                     .src_len = static_cast<std::uint8_t>(8 * source.size()),
                     .action = FR_ACT_TO_TBL});
    nlmsghdr* const message = request.header();
    const fib_rule_port_range ports{route.backend.port, route.backend.port};
    mnl_attr_put(message, FRA_SRC, source.size(), source.data());
    if (route.spare_only) mnl_attr_put(message, FRA_DST, sizeof spare_prefix, &spare_prefix);
    mnl_attr_put_strz(message, FRA_IIFNAME, "lo");
    mnl_attr_put_u8(message, FRA_IP_PROTO, IPPROTO_TCP);
    mnl_attr_put(message, FRA_SPORT_RANGE, sizeof ports, &ports);
    mnl_attr_put_u32(message, FRA_TABLE, number_);
    netlink_.request(request, routing_replies);
  }

  /// Does nothing if the route is as asked for already.
  void change_route(std::uint16_t type, bool v4) {
    sys::NetlinkRequest request(
        type, type == RTM_NEWROUTE ? NLM_F_CREATE | NLM_F_EXCL : 0,
        rtmsg{.rtm_family = static_cast<std::uint8_t>(v4 ? AF_INET : AF_INET6),
              .rtm_protocol = RTPROT_STATIC,
              .rtm_scope = RT_SCOPE_HOST,
              .rtm_type = RTN_LOCAL});
    mnl_attr_put_u32(request.header(), RTA_TABLE, number_);
    mnl_attr_put_u32(request.header(), RTA_OIF, loopback_index);
    try {
      netlink_.request(request, routing_replies);
    } catch (const sys::Error& error) {
      if (error.code() != (type == RTM_NEWROUTE ? EEXIST : ESRCH)) throw;
    }
  }

 private:
  std::uint32_t number_;
  sys::Netlink netlink_{NETLINK_ROUTE};
};

bool has_family(const std::set<Route>& routes, bool v4) {
  return std::ranges::any_of(
      routes, [&](const Route& route) { return route.backend.address.is_v4() == v4; });
}

}  // namespace

ReplyRouting::ReplyRouting(const std::string& interface) : table_(table_of(interface)) {}

ReplyRouting::~ReplyRouting() {
  try {
    if (!std::exchange(held_, {}).empty()) synchronize();
  } catch (const std::exception& error) {
    sys::log(sys::LogLevel::error, "{} Run `syngate detach`.", error.what());
  }
}

ReplyRouting::Hold ReplyRouting::hold(const Route& route) {
  const std::lock_guard lock(mutex_);
  if (Hold known = held_[route].lock()) return known;
  Hold fresh = std::make_shared<std::shared_ptr<ReplyRouting>>(shared_from_this());
  held_[route] = fresh;
  try {
    synchronize();
  } catch (const sys::Error&) {
    held_.erase(route);
    throw;
  }
  return fresh;
}

void ReplyRouting::tick() {
  const std::lock_guard lock(mutex_);
  if (held_.empty()) return;
  // A socket that the relay has closed may still hold bytes for a slow backend.
  std::erase_if(held_, [](const auto& entry) {
    return entry.second.expired() && !sys::has_unsent_bytes_for(entry.first.backend);
  });
  synchronize();
}

void ReplyRouting::share(bool on) {
  const std::lock_guard lock(mutex_);
  if (std::exchange(shared_, on) && !on) synchronize();
}

std::size_t ReplyRouting::remove_leftovers() {
  const std::lock_guard lock(mutex_);
  return synchronize();
}

// A family's route goes before its last rule, since the rules are what a later process looks for.
std::size_t ReplyRouting::synchronize() {
  std::set<Route> wanted;
  for (const auto& [route, hold] : held_) wanted.insert(route);
  Table table(table_);
  const std::set<Route> present = table.rules();
  if (shared_) wanted.insert(present.begin(), present.end());
  for (const Route& route : wanted) {
    if (!present.contains(route)) table.change_rule(RTM_NEWRULE, route);
  }
  for (const bool v4 : {true, false}) {
    if (has_family(wanted, v4)) {
      table.change_route(RTM_NEWROUTE, v4);
    } else if (has_family(present, v4)) {
      table.change_route(RTM_DELROUTE, v4);
    }
  }
  std::size_t removed = 0;
  for (const Route& route : present) {
    if (wanted.contains(route)) continue;
    table.change_rule(RTM_DELRULE, route);
    ++removed;
  }
  return removed;
}

}  // namespace syngate::daemon
