// Runs a rule's expressions on registers that hold where each byte came from, not its value.
#include <netinet/tcp.h>

#include <linux/netfilter/nf_tables_compat.h>

#include <algorithm>
#include <array>
#include <bit>

#include "firewall/nft_table.hpp"
#include "firewall/xtables.hpp"

namespace syngate::firewall {
namespace {

constexpr KeyByte zero_byte{.mask = 0};

/// What stands for a value that is computed from `key`.
Field derived_from(const MatchKey& key) {
  const bool varies = std::ranges::any_of(key, [](const KeyByte& byte) {
    return byte.field == Field::per_segment || byte.field == Field::ct_state ||
           (byte.field == Field::tcp_header && byte.offset >= 4);
  });
  return varies ? Field::per_segment : Field::per_flow;
}

MatchKey meta_key(std::uint32_t key) {
  switch (key) {
    case NFT_META_LEN: return load(Field::per_segment, 0, 4);
    case NFT_META_PROTOCOL: return load(Field::ether_type, 0, 2);
    case NFT_META_NFPROTO: return load(Field::family, 0, 1);
    case NFT_META_L4PROTO: return load(Field::protocol, 0, 1);
    case NFT_META_IIF: return load(Field::input_index, 0, 4);
    case NFT_META_OIF: return load(Field::output_index, 0, 4);
    case NFT_META_IIFNAME: return load(Field::input_name, 0, 16);
    case NFT_META_OIFNAME: return load(Field::output_name, 0, 16);
    default: return load(Field::per_flow, 0, 16);
  }
}

class RuleReader {
 public:
  RuleReader(const NftTable& table, std::size_t position, Chain& chain)
      : table_(table), chain_(chain), rule_{.position = position} {}

  void read(std::string_view name, const Attributes& data) {
    using Reader = void (RuleReader::*)(const Attributes&);
    static const std::map<std::string_view, Reader> readers = {
        {"bitwise", &RuleReader::bitwise},
        {"byteorder", &RuleReader::byteorder},
        {"cmp", &RuleReader::compare},
        {"ct", &RuleReader::conntrack},
        {"dynset", &RuleReader::dynset},
        {"exthdr", &RuleReader::extension_header},
        {"fib", &RuleReader::fib},
        {"hash", &RuleReader::hash},
        {"immediate", &RuleReader::immediate},
        {"lookup", &RuleReader::lookup},
        {"match", &RuleReader::match},
        {"meta", &RuleReader::meta},
        {"objref", &RuleReader::object},
        {"payload", &RuleReader::payload},
        {"range", &RuleReader::range},
        {"rt", &RuleReader::route},
        {"target", &RuleReader::target}};
    static const std::map<std::string_view, Action> actions = {
        {"fwd", Action::divert},      {"masq", Action::divert},     {"nat", Action::divert},
        {"notrack", Action::untrack}, {"queue", Action::queue},     {"redir", Action::divert},
        {"reject", Action::refuse},   {"synproxy", Action::divert}, {"tproxy", Action::divert}};
    // These load something about the flow, into the register that this attribute names.
    static const std::map<std::string_view, unsigned> loaders = {{"numgen", NFTA_NG_DREG},
                                                                 {"socket", NFTA_SOCKET_DREG},
                                                                 {"tunnel", NFTA_TUNNEL_DREG},
                                                                 {"xfrm", NFTA_XFRM_DREG}};
    if (const auto reader = readers.find(name); reader != readers.end()) {
      (this->*reader->second)(data);
    } else if (const auto action = actions.find(name); action != actions.end()) {
      act(action->second);
    } else if (const auto loader = loaders.find(name); loader != loaders.end()) {
      store(number(data, loader->second), load(Field::per_flow, 0, 16));
    } else if (name == "limit" || name == "quota" || name == "connlimit") {
      demand(undecided(Field::per_flow));
    } else if (name != "counter" && name != "log" && name != "last" && name != "dup") {
      // Such as `osf`, which reads SYNs alone.
      registers_.fill({.field = Field::per_segment});
      demand(undecided(Field::per_segment));
    }
  }

 private:
  /// The four registers of 16 bytes and the sixteen of 4 bytes are the same memory.
  static std::size_t place_of(std::uint32_t reg) {
    return reg < NFT_REG32_00 ? std::size_t{reg} * 16 : std::size_t{reg - NFT_REG32_00} * 4 + 16;
  }

  void store(std::uint32_t reg, MatchKey key) {
    key.resize((key.size() + 3) / 4 * 4, zero_byte);
    for (std::size_t i = 0; i < key.size() && place_of(reg) + i < registers_.size(); ++i) {
      registers_[place_of(reg) + i] = key[i];
    }
    holds_path_mss_ = false;
  }

  [[nodiscard]] MatchKey fetch(std::uint32_t reg, std::size_t size) const {
    MatchKey key(size);
    for (std::size_t i = 0; i < size && place_of(reg) + i < registers_.size(); ++i) {
      key[i] = registers_[place_of(reg) + i];
    }
    return key;
  }

  void demand(Match match) { rule_.matches.push_back(std::move(match)); }

  void act(Action action, std::size_t target = 0) {
    chain_.rules.push_back({rule_.matches, action, target, rule_.position});
  }

  void decide(const NftVerdict& verdict) {
    if (verdict.code == NFT_JUMP || verdict.code == NFT_GOTO) {
      const auto chain = table_.chains.find(verdict.chain);
      if (chain == table_.chains.end()) return;
      return act(verdict.code == NFT_JUMP ? Action::jump : Action::go_to, chain->second);
    }
    if (verdict.code == NFT_RETURN) act(Action::leave);
    if (verdict.code == NF_ACCEPT) act(Action::accept);
    if (verdict.code == NF_DROP) act(Action::refuse);
    if (verdict.code == NF_QUEUE) act(Action::queue);
  }

  /// A value that differs between segments is recorded for some of them alone.
  void record(const MatchKey& value) {
    if (derived_from(value) == Field::per_segment) demand(undecided(Field::per_segment));
    act(Action::record);
  }

  void immediate(const Attributes& data) {
    const std::uint32_t reg = number(data, NFTA_IMMEDIATE_DREG);
    if (reg == NFT_REG_VERDICT) return decide(NftVerdict::in(data.nested(NFTA_IMMEDIATE_DATA)));
    MatchKey key;
    for (const std::uint8_t byte : value_in(data, NFTA_IMMEDIATE_DATA)) {
      key.push_back({.mask = 0, .flip = byte, .starts_part = key.empty()});
    }
    store(reg, std::move(key));
  }

  void payload(const Attributes& data) {
    const std::uint32_t base = number(data, NFTA_PAYLOAD_BASE);
    const std::uint32_t offset = number(data, NFTA_PAYLOAD_OFFSET);
    const std::uint32_t size = number(data, NFTA_PAYLOAD_LEN);
    const Field field = base == NFT_PAYLOAD_NETWORK_HEADER     ? Field::ip_header
                        : base == NFT_PAYLOAD_TRANSPORT_HEADER ? Field::tcp_header
                                                               : Field::per_flow;
    if (number(data, NFTA_PAYLOAD_SREG) == 0) {
      return store(number(data, NFTA_PAYLOAD_DREG), load(field, offset, size));
    }
    // Stateless NAT writes a port or an address.
    const bool moves = (field == Field::tcp_header && offset < 4) ||
                       (field == Field::ip_header && offset >= 8 && size >= 4);
    act(moves ? Action::divert : Action::record);
  }

  void meta(const Attributes& data) {
    const std::uint32_t key = number(data, NFTA_META_KEY);
    const std::uint32_t source = number(data, NFTA_META_SREG);
    if (source == 0) return store(number(data, NFTA_META_DREG), meta_key(key));
    if (key != NFT_META_PRIORITY && key != NFT_META_NFTRACE) record(fetch(source, 4));
  }

  void conntrack(const Attributes& data) {
    if (const std::uint32_t source = number(data, NFTA_CT_SREG)) return record(fetch(source, 4));
    const bool state = number(data, NFTA_CT_KEY) == NFT_CT_STATE;
    store(number(data, NFTA_CT_DREG),
          state ? load(Field::ct_state, 0, 4) : load(Field::per_flow, 0, 16));
  }

  void fib(const Attributes& data) {
    const std::uint32_t flags = number(data, NFTA_FIB_FLAGS);
    const bool type = number(data, NFTA_FIB_RESULT) == NFT_FIB_RESULT_ADDRTYPE;
    const Field field = type && flags == NFTA_FIB_F_DADDR   ? Field::destination_type
                        : type && flags == NFTA_FIB_F_SADDR ? Field::source_type
                                                            : Field::per_flow;
    store(number(data, NFTA_FIB_DREG), load(field, 0, type ? 4 : 16));
  }

  void route(const Attributes& data) {
    store(number(data, NFTA_RT_DREG), load(Field::per_flow, 0, 16));
    holds_path_mss_ = number(data, NFTA_RT_KEY) == NFT_RT_TCPMSS;
  }

  void hash(const Attributes& data) {
    const MatchKey source = fetch(number(data, NFTA_HASH_SREG), number(data, NFTA_HASH_LEN));
    store(number(data, NFTA_HASH_DREG), load(derived_from(source), 0, 4));
  }

  void extension_header(const Attributes& data) {
    const std::uint32_t reg = number(data, NFTA_EXTHDR_DREG);
    if (reg == 0) {
      // A connection keeps within its route's MTU without a clamp to that.
      if (!holds_path_mss_) act(Action::rewrite);
      return;
    }
    const bool tcp = number(data, NFTA_EXTHDR_OP) == NFT_EXTHDR_OP_TCPOPT;
    const auto kind = data.get<std::uint8_t>(NFTA_EXTHDR_TYPE).value_or(0);
    // Reading an option that is absent ends the rule, and only a SYN has these.
    if (tcp && kind >= TCPOPT_MAXSEG && kind <= TCPOPT_SACK_PERMITTED &&
        (number(data, NFTA_EXTHDR_FLAGS) & NFT_EXTHDR_F_PRESENT) == 0) {
      demand(tcp_flags_are(TH_SYN, TH_SYN));
    }
    const Field field = tcp ? Field::per_segment : Field::per_flow;
    demand(undecided(field));
    store(reg, load(field, 0, number(data, NFTA_EXTHDR_LEN)));
  }

  void bitwise(const Attributes& data) {
    MatchKey key = fetch(number(data, NFTA_BITWISE_SREG), number(data, NFTA_BITWISE_LEN));
    const Octets mask = value_in(data, NFTA_BITWISE_MASK);
    const Octets flip = value_in(data, NFTA_BITWISE_XOR);
    if (mask.size() != key.size() || flip.size() != key.size()) {
      return store(number(data, NFTA_BITWISE_DREG), load(derived_from(key), 0, key.size()));
    }
    for (std::size_t i = 0; i < key.size(); ++i) {
      key[i].mask &= mask[i];
      key[i].flip = static_cast<std::uint8_t>((key[i].flip & mask[i]) ^ flip[i]);
    }
    store(number(data, NFTA_BITWISE_DREG), std::move(key));
  }

  void byteorder(const Attributes& data) {
    MatchKey key = fetch(number(data, NFTA_BYTEORDER_SREG), number(data, NFTA_BYTEORDER_LEN));
    const std::size_t size = number(data, NFTA_BYTEORDER_SIZE);
    if (std::endian::native == std::endian::little && size != 0) {
      for (std::size_t i = 0; i + size <= key.size(); i += size) {
        std::ranges::reverse(std::span(key).subspan(i, size));
        std::swap(key[i].starts_part, key[i + size - 1].starts_part);
      }
    }
    const bool path_mss = holds_path_mss_;
    store(number(data, NFTA_BYTEORDER_DREG), std::move(key));
    holds_path_mss_ = path_mss;
  }

  void compare(const Attributes& data) {
    const Octets value = value_in(data, NFTA_CMP_DATA);
    const std::uint32_t op = number(data, NFTA_CMP_OP);
    const bool from_zero = op == NFT_CMP_LTE || op == NFT_CMP_GT;
    const bool to_end = op == NFT_CMP_GTE || op == NFT_CMP_LT;
    demand(in_range(fetch(number(data, NFTA_CMP_SREG), value.size()), from_zero ? Octets() : value,
                    to_end ? Octets(value.size(), 0xff) : value,
                    op == NFT_CMP_NEQ || op == NFT_CMP_GT || op == NFT_CMP_LT));
  }

  void range(const Attributes& data) {
    const Octets low = value_in(data, NFTA_RANGE_FROM_DATA);
    demand(in_range(fetch(number(data, NFTA_RANGE_SREG), low.size()), low,
                    value_in(data, NFTA_RANGE_TO_DATA),
                    number(data, NFTA_RANGE_OP) == NFT_RANGE_NEQ));
  }

  void lookup(const Attributes& data) {
    const auto found = table_.sets.find(data.text(NFTA_LOOKUP_SET));
    if (found == table_.sets.end()) return demand(undecided(Field::per_segment));
    const NftSet& set = found->second;
    const MatchKey key = fetch(number(data, NFTA_LOOKUP_SREG), set.key_size());
    const bool maps = !data.bytes(NFTA_LOOKUP_DREG).empty();
    const std::uint32_t reg = number(data, NFTA_LOOKUP_DREG);
    if (maps && reg == NFT_REG_VERDICT) {
      for (auto& [branch, verdict] : set.branches(key)) {
        demand(std::move(branch));
        decide(verdict);
        rule_.matches.pop_back();
      }
      return;
    }
    demand({key, set.keys(), (number(data, NFTA_LOOKUP_FLAGS) & NFT_LOOKUP_F_INV) != 0});
    if (maps) store(reg, load(derived_from(key), 0, set.data_size()));
  }

  void dynset(const Attributes& data) {
    const auto set = table_.sets.find(data.text(NFTA_DYNSET_SET_NAME));
    const std::size_t size = set == table_.sets.end() ? 4 : set->second.key_size();
    record(fetch(number(data, NFTA_DYNSET_SREG_KEY), size));
    demand(undecided(Field::per_flow));
  }

  void object(const Attributes& data) {
    const std::uint32_t type = number(data, NFTA_OBJREF_IMM_TYPE);
    if (type == NFT_OBJECT_COUNTER) return;
    if (type == NFT_OBJECT_SYNPROXY) return act(Action::divert);
    demand(undecided(Field::per_flow));
  }

  void match(const Attributes& data) {
    add_match(
        {data.text(NFTA_MATCH_NAME), number(data, NFTA_MATCH_REV), data.bytes(NFTA_MATCH_INFO)},
        rule_, chain_);
  }

  void target(const Attributes& data) {
    const auto action = action_of(
        {data.text(NFTA_TARGET_NAME), number(data, NFTA_TARGET_REV), data.bytes(NFTA_TARGET_INFO)});
    if (action) act(*action);
  }

  const NftTable& table_;
  Chain& chain_;
  Rule rule_;  ///< With the matches so far.
  std::array<KeyByte, 80> registers_{};
  bool holds_path_mss_ = false;  ///< The last value that was loaded is `rt mtu`.
};

}  // namespace

void add_nft_rule(const Attributes& expressions, const NftTable& table, std::size_t position,
                  Chain& chain) {
  RuleReader reader(table, position, chain);
  expressions.each([&](unsigned, std::span<const std::uint8_t> payload) {
    const Attributes expression(payload);
    reader.read(expression.text(NFTA_EXPR_NAME), expression.nested(NFTA_EXPR_DATA));
  });
}

}  // namespace syngate::firewall
