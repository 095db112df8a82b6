// Turns the kernel's dumps of rules and routes into Routes.

#include <linux/fib_rules.h>
#include <linux/icmpv6.h>
#include <linux/rtnetlink.h>
#include <netinet/in.h>

#include <algorithm>

#include "sys/error.hpp"
#include "sys/netlink.hpp"
#include "sys/routes.hpp"
#include "sys/socket_address.hpp"

namespace syngate::sys {
namespace {

bool is_ip(unsigned family) { return family == AF_INET || family == AF_INET6; }

std::uint8_t full_length(bool v4, unsigned length) {
  return static_cast<std::uint8_t>(length + (v4 ? 96 : 0));
}

Address prefix_from(std::span<const std::uint8_t> octets, bool v4) {
  return address_from(octets).value_or(v4 ? Address::v4("\0\0\0") : Address{});
}

std::optional<Address> gateway_in(const NetlinkAttributes& attributes) {
  // RTA_VIA is a gateway of the other family, behind that family's number.
  const auto via = attributes.bytes(RTA_VIA);
  if (via.size() > sizeof(sa_family_t)) return address_from(via.subspan(sizeof(sa_family_t)));
  return address_from(attributes.bytes(RTA_GATEWAY));
}

Route::Kind route_kind(unsigned type) {
  switch (type) {
    case RTN_UNICAST: return Route::Kind::unicast;
    case RTN_LOCAL: return Route::Kind::local;
    case RTN_THROW: return Route::Kind::pass;
    default: return Route::Kind::reject;
  }
}

// IPv6 goes by the router's preference (RFC 4191). Otherwise the route that is listed first wins.
std::uint32_t rank_of(const NetlinkAttributes& attributes, std::size_t place) {
  const auto preference =
      attributes.get<std::uint8_t>(RTA_PREF).value_or(ICMPV6_ROUTER_PREF_MEDIUM);
  const std::uint32_t level = preference == ICMPV6_ROUTER_PREF_HIGH  ? 0
                              : preference == ICMPV6_ROUTER_PREF_LOW ? 2
                                                                     : 1;
  return level << 30 | static_cast<std::uint32_t>(place);
}

void add_next_hops(Route route, std::span<const std::uint8_t> hops, std::vector<Route>& routes) {
  rtnexthop hop{};
  while (hops.size() >= sizeof hop) {
    std::memcpy(&hop, hops.data(), sizeof hop);
    if (hop.rtnh_len < sizeof hop || hop.rtnh_len > hops.size()) return;
    route.gateway = gateway_in(NetlinkAttributes(hops.first(hop.rtnh_len).subspan(sizeof hop)));
    route.device = hop.rtnh_ifindex;
    if ((hop.rtnh_flags & RTNH_F_DEAD) == 0) routes.push_back(route);
    hops = hops.subspan(hop.rtnh_len);
  }
}

void add_route(const nlmsghdr& message, std::vector<Route>& routes) {
  const auto& info = family_header<rtmsg>(message);
  if (!is_ip(info.rtm_family) || info.rtm_src_len != 0 || info.rtm_tos != 0 ||
      (info.rtm_flags & (RTM_F_CLONED | RTNH_F_DEAD)) != 0) {
    return;
  }
  const NetlinkAttributes attributes(message, sizeof info);
  const bool v4 = info.rtm_family == AF_INET;
  const Route route{
      .table = attributes.get<std::uint32_t>(RTA_TABLE).value_or(info.rtm_table),
      .v4 = v4,
      .length = full_length(v4, info.rtm_dst_len),
      .prefix = prefix_from(attributes.bytes(RTA_DST), v4),
      .metric = attributes.get<std::uint32_t>(RTA_PRIORITY).value_or(0),
      .rank = rank_of(attributes, routes.size()),
      .kind = route_kind(info.rtm_type),
      .gateway = gateway_in(attributes),
      .source = address_from(attributes.bytes(RTA_PREFSRC)),
      .device = attributes.get<int>(RTA_OIF).value_or(0),
      .mtu = attributes.nested(RTA_METRICS).get<std::uint32_t>(RTAX_MTU).value_or(0),
      .advmss = attributes.nested(RTA_METRICS).get<std::uint32_t>(RTAX_ADVMSS).value_or(0),
  };
  if (route.kind != Route::Kind::unicast || route.device != 0) {
    routes.push_back(route);
  } else {
    add_next_hops(route, attributes.bytes(RTA_MULTIPATH), routes);
  }
}

// Linux 6.12 and 6.15, which are newer than the headers.
constexpr unsigned fra_dscp = 25;
constexpr unsigned fra_dscp_mask = 30;

// Any other attribute, such as a later kernel's, is taken to select packets that are not ours.
bool has_unknown_selector(const NetlinkAttributes& attributes) {
  constexpr auto known = std::to_array<unsigned>(
      {FRA_DST, FRA_SRC, FRA_IIFNAME, FRA_OIFNAME, FRA_GOTO, FRA_PRIORITY, FRA_FWMARK, FRA_FWMASK,
       FRA_FLOW, FRA_SUPPRESS_IFGROUP, FRA_SUPPRESS_PREFIXLEN, FRA_TABLE, FRA_PAD, FRA_PROTOCOL,
       FRA_IP_PROTO, FRA_L3MDEV, fra_dscp, fra_dscp_mask});
  return std::ranges::any_of(attributes.types(),
                             [&](unsigned type) { return std::ranges::count(known, type) == 0; });
}

bool is_foreign(const fib_rule_hdr& info, const NetlinkAttributes& attributes) {
  const std::string_view input = attributes.text(FRA_IIFNAME);
  return info.tos != 0 || attributes.get<std::uint8_t>(fra_dscp).value_or(0) != 0 ||
         attributes.get<std::uint8_t>(FRA_IP_PROTO).value_or(IPPROTO_TCP) != IPPROTO_TCP ||
         (!input.empty() && input != "lo") || has_unknown_selector(attributes);
}

int output_device(const NetlinkAttributes& attributes, const Links& links) {
  if (attributes.text(FRA_OIFNAME).empty()) return 0;
  const Link* const link = link_named(links, attributes.text(FRA_OIFNAME));
  return link != nullptr ? link->index : -1;
}

Rule::Action rule_action(unsigned action) {
  switch (action) {
    case FR_ACT_TO_TBL: return Rule::Action::look_up;
    case FR_ACT_GOTO: return Rule::Action::jump;
    case FR_ACT_NOP: return Rule::Action::nothing;
    default: return Rule::Action::reject;
  }
}

void add_rule(const nlmsghdr& message, const Links& links, std::vector<Rule>& rules) {
  const auto& info = family_header<fib_rule_hdr>(message);
  if (!is_ip(info.family)) return;
  const NetlinkAttributes attributes(message, sizeof info);
  const bool v4 = info.family == AF_INET;
  const unsigned target = info.action == FR_ACT_GOTO ? FRA_GOTO : FRA_TABLE;
  const int suppressed = attributes.get<int>(FRA_SUPPRESS_PREFIXLEN).value_or(-1);
  rules.push_back({
      .v4 = v4,
      .priority = attributes.get<std::uint32_t>(FRA_PRIORITY).value_or(0),
      .from = prefix_from(attributes.bytes(FRA_SRC), v4),
      .from_length = full_length(v4 && info.src_len > 0, info.src_len),
      .to = prefix_from(attributes.bytes(FRA_DST), v4),
      .to_length = full_length(v4 && info.dst_len > 0, info.dst_len),
      .foreign = is_foreign(info, attributes),
      .marked = attributes.get<std::uint32_t>(FRA_FWMARK).value_or(0) != 0,
      .by_vrf = attributes.get<std::uint8_t>(FRA_L3MDEV).value_or(0) != 0,
      .device = output_device(attributes, links),
      .inverted = (info.flags & FIB_RULE_INVERT) != 0,
      .action = rule_action(info.action),
      .target = attributes.get<std::uint32_t>(target).value_or(info.table),
      .least_length = full_length(v4, static_cast<unsigned>(std::clamp(suppressed, -1, 128) + 1)),
  });
}

}  // namespace

Routes read_routes(Netlink& netlink, const Links& links) {
  std::vector<Rule> rules;
  try {
    NetlinkRequest request(RTM_GETRULE, 0, fib_rule_hdr{});
    netlink.dump(request, "list the routing rules",
                 [&](const nlmsghdr& message) { add_rule(message, links, rules); });
  } catch (const Error& error) {
    if (error.code() != EOPNOTSUPP) throw;
  }
  std::vector<Route> routes;
  NetlinkRequest request(RTM_GETROUTE, 0, rtmsg{});
  netlink.dump(request, "list the routes",
               [&](const nlmsghdr& message) { add_route(message, routes); });
  std::set<std::uint32_t> vrf_tables;
  for (const auto& [index, link] : links) {
    if (link.vrf_table != 0) vrf_tables.insert(link.vrf_table);
  }
  return {std::move(rules), std::move(routes), std::move(vrf_tables)};
}

}  // namespace syngate::sys
