#include "kernel/firewall.hpp"

#include <arpa/inet.h>
#include <fmt/core.h>
#include <linux/netfilter/nf_tables.h>
#include <linux/netfilter/nf_tables_compat.h>
#include <linux/netfilter/nfnetlink.h>

#include "sys/netlink.hpp"
#include "wire/bytes.hpp"

namespace syngate::kernel {
namespace {

constexpr std::uint32_t tcp_flags_offset = 13;

struct RuleTests {
  bool state = false;
  bool flags = false;
  bool diverts = false;
  std::uint16_t port = 0;  ///< The last two-byte value that the rule compares with.
};

int read_expression(const nlattr* element, void* result) {
  RuleTests& tests = *static_cast<RuleTests*>(result);
  const sys::NetlinkAttributes expression(
      {static_cast<const std::uint8_t*>(mnl_attr_get_payload(element)),
       mnl_attr_get_payload_len(element)});
  const std::string_view name = expression.text(NFTA_EXPR_NAME);
  const sys::NetlinkAttributes data = expression.nested(NFTA_EXPR_DATA);
  const auto holds = [&](unsigned type, std::uint32_t value) {
    return data.get<std::uint32_t>(type) == htonl(value);
  };
  if (name == "ct") {
    tests.state |= holds(NFTA_CT_KEY, NFT_CT_STATE);
  } else if (name == "match") {  // As iptables writes it.
    tests.state |= data.text(NFTA_MATCH_NAME) == "conntrack";
  } else if (name == "payload") {
    tests.flags |= holds(NFTA_PAYLOAD_BASE, NFT_PAYLOAD_TRANSPORT_HEADER) &&
                   holds(NFTA_PAYLOAD_OFFSET, tcp_flags_offset);
  } else if (name == "cmp") {
    const auto value = data.nested(NFTA_CMP_DATA).bytes(NFTA_DATA_VALUE);
    if (value.size() == 2) tests.port = wire::load16(value.data());
  } else if (name == "target") {
    const std::string_view target = data.text(NFTA_TARGET_NAME);
    tests.diverts |= target == "DNAT" || target == "REDIRECT" || target == "TPROXY";
  } else {
    tests.diverts |= name == "redir" || name == "tproxy" ||
                     (name == "nat" && holds(NFTA_NAT_TYPE, NFT_NAT_DNAT));
  }
  return MNL_CB_OK;
}

}  // namespace

FirewallHazards find_firewall_hazards() {
  FirewallHazards hazards;
  const auto read_rule = [&](const nlmsghdr& reply) {
    const sys::NetlinkAttributes rule(reply, sizeof(nfgenmsg));
    const auto expressions = rule.bytes(NFTA_RULE_EXPRESSIONS);
    RuleTests tests;
    mnl_attr_parse_payload(expressions.data(), expressions.size(), read_expression, &tests);
    const auto chain = fmt::format("{} {}", rule.text(NFTA_RULE_TABLE), rule.text(NFTA_RULE_CHAIN));
    if (tests.state && tests.flags) hazards.demanding_syns.insert(chain);
    if (tests.diverts && tests.port != 0) hazards.diverting[tests.port] = chain;
  };
  sys::NetlinkRequest rules(NFNL_SUBSYS_NFTABLES << 8 | NFT_MSG_GETRULE, NLM_F_DUMP, nfgenmsg{});
  sys::Netlink(NETLINK_NETFILTER).dump(rules, "list the nftables rules", read_rule);
  return hazards;
}

}  // namespace syngate::kernel
