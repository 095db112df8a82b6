#include "firewall/xtables.hpp"

#include <netinet/in.h>

#include <linux/netfilter/xt_CT.h>
#include <linux/netfilter/xt_TCPMSS.h>
#include <linux/netfilter/xt_addrtype.h>
#include <linux/netfilter/xt_conntrack.h>
#include <linux/netfilter/xt_multiport.h>
#include <linux/netfilter/xt_tcpudp.h>

namespace syngate::firewall {
namespace {

bool is_among(std::string_view name, std::initializer_list<std::string_view> names) {
  return std::ranges::find(names, name) != names.end();
}

Octets ports(std::initializer_list<std::uint16_t> numbers) {
  Octets octets;
  for (const std::uint16_t number : numbers) {
    octets.push_back(static_cast<std::uint8_t>(number >> 8));
    octets.push_back(static_cast<std::uint8_t>(number));
  }
  return octets;
}

void add_tcp(const xt_tcp& tcp, Rule& rule) {
  const auto inverts = [&](unsigned flag) { return (tcp.invflags & flag) != 0; };
  rule.matches.push_back(in_range(load(Field::tcp_header, 0, 2), ports({tcp.spts[0]}),
                                  ports({tcp.spts[1]}), inverts(XT_TCP_INV_SRCPT)));
  rule.matches.push_back(in_range(load(Field::tcp_header, 2, 2), ports({tcp.dpts[0]}),
                                  ports({tcp.dpts[1]}), inverts(XT_TCP_INV_DSTPT)));
  rule.matches.push_back(tcp_flags_are(tcp.flg_mask, tcp.flg_cmp, inverts(XT_TCP_INV_FLAGS)));
  if (tcp.option != 0) rule.matches.push_back(undecided(Field::per_segment));
}

Match multiport_match(const xt_multiport_v1& list) {
  Match match{load(Field::tcp_header, 0, 4), std::make_shared<Set>(), list.invert != 0};
  match.key[2].starts_part = true;
  const std::size_t count = std::min<std::size_t>(list.count, XT_MULTI_PORTS);
  for (std::size_t i = 0; i < count; ++i) {
    const std::uint16_t first = list.ports[i];
    if (list.pflags[i] != 0 && i + 1 < count) ++i;
    const std::uint16_t last = list.ports[i];
    if (list.flags != XT_MULTIPORT_DESTINATION) {
      match.set->intervals.push_back({ports({first, 0}), ports({last, 0xffff})});
    }
    if (list.flags != XT_MULTIPORT_SOURCE) {
      match.set->intervals.push_back({ports({0, first}), ports({0xffff, last})});
    }
  }
  return match;
}

Match state_match(std::uint32_t states, bool inverted) {
  return masked_equals(Field::ct_state, 0, bytes_of(states), bytes_of(std::uint32_t{0}), !inverted);
}

template <class Info>
void add_conntrack(const Info& info, Rule& rule) {
  if ((info.match_flags & XT_CONNTRACK_STATE) != 0) {
    // The bits for SNAT and DNAT never match: a translated service is an obstacle anyway.
    const unsigned mask = info.state_mask;
    std::uint32_t states = mask & (XT_CONNTRACK_STATE_SNAT - 1U);
    if ((mask & XT_CONNTRACK_STATE_UNTRACKED) != 0) states |= NF_CT_STATE_UNTRACKED_BIT;
    rule.matches.push_back(state_match(states, (info.invert_flags & XT_CONNTRACK_STATE) != 0));
  }
  if ((info.match_flags & ~(XT_CONNTRACK_STATE | XT_CONNTRACK_STATE_ALIAS)) != 0) {
    rule.matches.push_back(undecided(Field::per_flow));
  }
}

void add_address_types(Field field, unsigned types, bool inverted, Rule& rule) {
  if (types == 0) return;
  Match match{load(field, 0, 4), std::make_shared<Set>(), inverted};
  for (std::uint32_t type = 0; type < 16; ++type) {
    const Octets value(bytes_of(type).begin(), bytes_of(type).end());
    if ((types >> type & 1) != 0) match.set->intervals.push_back({value, value});
  }
  rule.matches.push_back(std::move(match));
}

void add_addrtype(const xt_addrtype_info_v1& info, Rule& rule) {
  if ((info.flags & (XT_ADDRTYPE_LIMIT_IFACE_IN | XT_ADDRTYPE_LIMIT_IFACE_OUT)) != 0) {
    return rule.matches.push_back(undecided(Field::per_flow));
  }
  add_address_types(Field::source_type, info.source, (info.flags & XT_ADDRTYPE_INVERT_SOURCE) != 0,
                    rule);
  add_address_types(Field::destination_type, info.dest, (info.flags & XT_ADDRTYPE_INVERT_DEST) != 0,
                    rule);
}

/// A handshake's segments carry no data, so `string` is among these.
bool is_per_flow(std::string_view match) {
  return is_among(
      match,
      {"addrtype",  "cgroup",   "cluster",   "connbytes", "connlabel", "connlimit", "connmark",
       "cpu",       "devgroup", "dscp",      "dst",       "eui64",     "frag",      "geoip",
       "hashlimit", "hbh",      "helper",    "hl",        "iprange",   "ipvs",      "ipv6header",
       "limit",     "mac",      "mark",      "nfacct",    "owner",     "physdev",   "pkttype",
       "policy",    "quota",    "rateest",   "realm",     "recent",    "rpfilter",  "rt",
       "set",       "socket",   "statistic", "string",    "time",      "tos",       "ttl"});
}

}  // namespace

void add_match(const Extension& match, Rule& rule, Chain& chain) {
  const auto& [name, revision, data] = match;
  if (name == "comment") return;
  if (name == "tcp") return add_tcp(read_struct<xt_tcp>(data), rule);
  if (name == "multiport" && revision == 1) {
    return rule.matches.push_back(multiport_match(read_struct<xt_multiport_v1>(data)));
  }
  if (name == "state") {
    return rule.matches.push_back(state_match(read_struct<std::uint32_t>(data), false));
  }
  if (name == "conntrack") {
    return revision == 1 ? add_conntrack(read_struct<xt_conntrack_mtinfo1>(data), rule)
                         : add_conntrack(read_struct<xt_conntrack_mtinfo2>(data), rule);
  }
  if (name == "addrtype" && revision == 1) {
    return add_addrtype(read_struct<xt_addrtype_info_v1>(data), rule);
  }
  if (name == "recent") chain.rules.push_back({rule.matches, Action::record, 0, rule.position});
  rule.matches.push_back(undecided(is_per_flow(name) ? Field::per_flow : Field::per_segment));
}

std::optional<Action> action_of(const Extension& target) {
  const std::string_view name = target.name;
  if (is_among(name, {"AUDIT", "CHECKSUM", "CLASSIFY", "IDLETIMER", "LED", "LOG", "NFLOG",
                      "RATEEST", "TEE", "TRACE"})) {
    return std::nullopt;
  }
  if (is_among(name, {"REJECT", "TARPIT"})) return Action::refuse;
  if (is_among(name, {"DNAT", "DNPT", "MASQUERADE", "NETMAP", "REDIRECT", "SNAT", "SNPT",
                      "SYNPROXY", "TPROXY"})) {
    return Action::divert;
  }
  // A connection keeps within its route's MTU without that clamp.
  if (name == "TCPMSS" && read_struct<xt_tcpmss_info>(target.data).mss == XT_TCPMSS_CLAMP_PMTU) {
    return std::nullopt;
  }
  if (is_among(name, {"TCPMSS", "TCPOPTSTRIP"})) return Action::rewrite;
  if (name == "NFQUEUE") return Action::queue;
  const bool untracks =
      name == "NOTRACK" ||
      (name == "CT" && (read_struct<std::uint16_t>(target.data) & XT_CT_NOTRACK) != 0);
  return untracks ? Action::untrack : Action::record;
}

}  // namespace syngate::firewall
