#include "firewall/nftables.hpp"

#include <fmt/core.h>

#include <algorithm>

#include "firewall/nft_table.hpp"
#include "sys/error.hpp"

namespace syngate::firewall {
namespace {

/// The bridge family numbers its hooks as IP does.
std::optional<Stage> stage_of(std::uint8_t family, std::uint32_t hook) {
  if (family == NFPROTO_NETDEV) return hook == NF_NETDEV_INGRESS ? Stage::ingress : Stage::egress;
  switch (hook) {
    case NF_INET_INGRESS: return Stage::ingress;
    case NF_INET_PRE_ROUTING: return Stage::prerouting;
    case NF_INET_LOCAL_IN: return Stage::input;
    case NF_INET_LOCAL_OUT: return Stage::output;
    case NF_INET_POST_ROUTING: return Stage::postrouting;
    default: return std::nullopt;
  }
}

Family family_of(std::uint8_t family) {
  if (family == NFPROTO_IPV4) return Family::ipv4;
  if (family == NFPROTO_IPV6) return Family::ipv6;
  return family == NFPROTO_BRIDGE ? Family::bridge : Family::both;
}

/// A pattern of names counts as any device.
std::vector<std::string> devices_of(const Attributes& hook) {
  std::vector<std::string> names;
  bool patterns = false;
  hook.nested(NFTA_HOOK_DEVS).each([&](unsigned type, std::span<const std::uint8_t> name) {
    patterns |= type != NFTA_DEVICE_NAME;
    names.emplace_back(name.begin(), std::ranges::find(name, 0));
  });
  if (const auto one = hook.text(NFTA_HOOK_DEV); !one.empty()) names.emplace_back(one);
  return patterns ? std::vector<std::string>() : names;
}

class Reader {
 public:
  explicit Reader(Ruleset& ruleset) : ruleset_(ruleset) {}

  void read() {
    list(NFT_MSG_GETTABLE, [&](std::uint8_t family, const Attributes& table) {
      if (family == NFPROTO_ARP || (number(table, NFTA_TABLE_FLAGS) & NFT_TABLE_F_DORMANT) != 0) {
        return;
      }
      tables_[{family, std::string(table.text(NFTA_TABLE_NAME))}];
    });
    list(NFT_MSG_GETCHAIN, [&](std::uint8_t family, const Attributes& chain) {
      if (NftTable* table = find(family, chain.text(NFTA_CHAIN_TABLE))) {
        add_chain(family, chain, *table);
      }
    });
    list(NFT_MSG_GETSET, [&](std::uint8_t family, const Attributes& set) {
      if (NftTable* table = find(family, set.text(NFTA_SET_TABLE))) {
        table->sets.try_emplace(std::string(set.text(NFTA_SET_NAME)), family, set);
      }
    });
    list(NFT_MSG_GETRULE, [&](std::uint8_t family, const Attributes& rule) {
      if (const NftTable* table = find(family, rule.text(NFTA_RULE_TABLE))) add_rule(rule, *table);
    });
  }

 private:
  template <class Visit>
  void list(unsigned message, const Visit& visit) {
    sys::NetlinkRequest request = nft_request(message);
    netlink_.dump(request, "list the nftables rules", [&](const nlmsghdr& reply) {
      visit(sys::family_header<nfgenmsg>(reply).nfgen_family, Attributes(reply, sizeof(nfgenmsg)));
    });
  }

  NftTable* find(std::uint8_t family, std::string_view name) {
    const auto found = tables_.find({family, std::string(name)});
    return found == tables_.end() ? nullptr : &found->second;
  }

  void add_chain(std::uint8_t family, const Attributes& chain, NftTable& table) {
    const std::string name(chain.text(NFTA_CHAIN_NAME));
    const std::size_t place = table.chains[name] = ruleset_.chains.size();
    ruleset_.chains.push_back(
        {fmt::format("the nftables chain {} {}", chain.text(NFTA_CHAIN_TABLE), name)});
    if (chain.bytes(NFTA_CHAIN_HOOK).empty()) return;
    const Attributes hook = chain.nested(NFTA_CHAIN_HOOK);
    const auto stage = stage_of(family, number(hook, NFTA_HOOK_HOOKNUM));
    if (!stage) return;
    ruleset_.hooks.push_back({place, *stage, family_of(family),
                              static_cast<int>(number(hook, NFTA_HOOK_PRIORITY)),
                              chain.text(NFTA_CHAIN_TYPE) == "nat",
                              number(chain, NFTA_CHAIN_POLICY) == NF_DROP, devices_of(hook)});
  }

  void add_rule(const Attributes& rule, const NftTable& table) {
    const auto chain = table.chains.find(rule.text(NFTA_RULE_CHAIN));
    if (chain == table.chains.end()) return;
    add_nft_rule(rule.nested(NFTA_RULE_EXPRESSIONS), table, ++rule_counts_[chain->second],
                 ruleset_.chains[chain->second]);
  }

  Ruleset& ruleset_;
  sys::Netlink netlink_{NETLINK_NETFILTER};
  std::map<std::pair<std::uint8_t, std::string>, NftTable> tables_;
  std::map<std::size_t, std::size_t> rule_counts_;
};

}  // namespace

std::optional<std::uint32_t> nftables_generation() {
  std::uint32_t generation = 0;
  try {
    sys::NetlinkRequest request = nft_request(NFT_MSG_GETGEN);
    sys::Netlink(NETLINK_NETFILTER).request(request, "read nftables", [&](const nlmsghdr& reply) {
      generation = number(Attributes(reply, sizeof(nfgenmsg)), NFTA_GEN_ID);
    });
  } catch (const sys::Error& error) {
    const int code = error.code();
    if (code == EPROTONOSUPPORT || code == EINVAL || code == EOPNOTSUPP) return std::nullopt;
    throw;
  }
  return generation;
}

void add_nftables(Ruleset& ruleset) { Reader(ruleset).read(); }

}  // namespace syngate::firewall
