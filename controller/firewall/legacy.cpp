#include "firewall/legacy.hpp"

#include <fmt/core.h>
#include <net/if.h>
#include <netinet/in.h>
#include <sys/socket.h>

#include <linux/netfilter_ipv4/ip_tables.h>
#include <linux/netfilter_ipv6/ip6_tables.h>

#include <map>
#include <sstream>

#include "firewall/xtables.hpp"
#include "sys/error.hpp"
#include "sys/fd.hpp"
#include "sys/file.hpp"

namespace syngate::firewall {
namespace {

using Span = std::span<const std::uint8_t>;

constexpr std::size_t extension_header = sizeof(xt_entry_match);
constexpr std::array<std::string_view, 5> hook_names = {"PREROUTING", "INPUT", "FORWARD", "OUTPUT",
                                                        "POSTROUTING"};
constexpr std::array<std::optional<Stage>, 5> hook_stages = {
    Stage::prerouting, Stage::input, std::nullopt, Stage::output, Stage::postrouting};

/// Calls `visit(offset, entry)`. The kernel has checked the offsets.
template <class Entry, class Visit>
void each_entry(const Octets& entries, const Visit& visit) {
  for (std::size_t offset = 0; offset + sizeof(Entry) <= entries.size();) {
    const auto entry = read_struct<Entry>(Span(entries).subspan(offset));
    if (entry.next_offset < sizeof(Entry) || offset + entry.next_offset > entries.size()) return;
    visit(offset, entry);
    offset += entry.next_offset;
  }
}

/// Both families have the same option numbers, and the same structures around their entries.
template <class Entry>
LegacyTable read_table(const std::string& name) {
  constexpr bool ipv6 = std::is_same_v<Entry, ip6t_entry>;
  constexpr int level = ipv6 ? int{IPPROTO_IPV6} : int{IPPROTO_IP};
  const std::string action = "read the legacy iptables table " + name;
  const sys::Fd socket(
      sys::check(::socket(ipv6 ? AF_INET6 : AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0), action));
  ipt_getinfo info{};
  name.copy(info.name, sizeof info.name - 1);
  socklen_t size = sizeof info;
  sys::check(::getsockopt(socket.get(), level, IPT_SO_GET_INFO, &info, &size), action);

  Octets reply(sizeof(ipt_get_entries) + info.size);
  std::memcpy(reply.data(), info.name, sizeof info.name);
  std::memcpy(&reply[offsetof(ipt_get_entries, size)], &info.size, sizeof info.size);
  size = static_cast<socklen_t>(reply.size());
  sys::check(::getsockopt(socket.get(), level, IPT_SO_GET_ENTRIES, reply.data(), &size), action);

  LegacyTable table{name, ipv6, info.valid_hooks, std::to_array(info.hook_entry),
                    Octets(reply.begin() + sizeof(ipt_get_entries), reply.end())};
  each_entry<Entry>(table.entries, [&](std::size_t offset, const Entry&) {
    std::memset(&table.entries[offset + offsetof(Entry, counters)], 0, sizeof(xt_counters));
  });
  return table;
}

template <class Entry>
void read_tables(const std::string& list, std::vector<LegacyTable>& tables) {
  std::istringstream names(sys::read_file("/proc/thread-self/net/" + list, 4096).value_or(""));
  for (std::string name; names >> name;) tables.push_back(read_table<Entry>(name));
}

std::string_view text_in(Span bytes) {
  const std::string_view whole(reinterpret_cast<const char*>(bytes.data()), bytes.size());
  return whole.substr(0, whole.find('\0'));
}

/// Matches and targets have the same header: a size, a name and a revision.
Extension extension_in(Span bytes) {
  const std::size_t size = read_struct<std::uint16_t>(bytes);
  return {text_in(bytes.subspan(2, XT_EXTENSION_MAXNAMELEN)), bytes[extension_header - 1],
          bytes.subspan(extension_header, size - extension_header)};
}

template <class Selector>
void add_selector(const Selector& ip, std::size_t source_offset, Rule& rule) {
  const auto add = [&](Field field, std::size_t offset, Span mask, Span value, unsigned inverse) {
    const bool inverted = (ip.invflags & inverse) != 0;
    if (!inverted && std::ranges::count(mask, 0) == std::ssize(mask)) return;
    rule.matches.push_back(masked_equals(field, offset, mask, value, inverted));
  };
  add(Field::ip_header, source_offset, bytes_of(ip.smsk), bytes_of(ip.src), IPT_INV_SRCIP);
  add(Field::ip_header, source_offset + sizeof ip.src, bytes_of(ip.dmsk), bytes_of(ip.dst),
      IPT_INV_DSTIP);
  add(Field::input_name, 0, ip.iniface_mask, bytes_of(ip.iniface), IPT_INV_VIA_IN);
  add(Field::output_name, 0, ip.outiface_mask, bytes_of(ip.outiface), IPT_INV_VIA_OUT);
  if (ip.proto == 0) return;
  add(Field::protocol, 0, Octets{0xff}, Octets{static_cast<std::uint8_t>(ip.proto)}, IPT_INV_PROTO);
}

/// Both return the action of a rule that names a chain.
Action add_selector(const ipt_entry& entry, Rule& rule) {
  add_selector(entry.ip, 12, rule);
  if ((entry.ip.flags & IPT_F_FRAG) != 0) rule.matches.push_back(undecided(Field::per_flow));
  return (entry.ip.flags & IPT_F_GOTO) != 0 ? Action::go_to : Action::jump;
}

Action add_selector(const ip6t_entry& entry, Rule& rule) {
  add_selector(entry.ipv6, 8, rule);
  return (entry.ipv6.flags & IP6T_F_GOTO) != 0 ? Action::go_to : Action::jump;
}

int priority_of(std::string_view table, Stage stage) {
  if (table == "raw") return -300;
  if (table == "mangle") return -150;
  if (table == "nat") return stage == Stage::prerouting || stage == Stage::output ? -100 : 100;
  return table == "security" ? 50 : 0;
}

/// A built-in chain's policy is its last entry, and so needs no care of its own.
template <class Entry>
class TableReader {
 public:
  TableReader(const LegacyTable& table, Ruleset& ruleset) : table_(table), ruleset_(ruleset) {}

  void read() {
    find_chains();
    Chain* chain = nullptr;
    std::size_t position = 0;
    each_entry<Entry>(table_.entries, [&](std::size_t offset, const Entry& entry) {
      if (const auto start = starts_.find(offset); start != starts_.end()) {
        chain = &ruleset_.chains[start->second];
        position = 0;
      }
      if (chain != nullptr) add_rule(offset, entry, ++position, *chain);
    });
  }

 private:
  [[nodiscard]] Span at(std::size_t offset) const { return Span(table_.entries).subspan(offset); }

  std::size_t add_chain(std::size_t offset, std::string_view name) {
    ruleset_.chains.push_back({fmt::format(
        "the {}-legacy chain {} {}", table_.ipv6 ? "ip6tables" : "iptables", table_.name, name)});
    return starts_[offset] = ruleset_.chains.size() - 1;
  }

  void find_chains() {
    for (std::size_t hook = 0; hook < hook_names.size(); ++hook) {
      if ((table_.valid_hooks >> hook & 1) == 0) continue;
      const std::size_t chain = add_chain(table_.hook_entries[hook], hook_names[hook]);
      if (const auto stage = hook_stages[hook]) {
        ruleset_.hooks.push_back({chain, *stage, table_.ipv6 ? Family::ipv6 : Family::ipv4,
                                  priority_of(table_.name, *stage), table_.name == "nat"});
      }
    }
    // An entry with this target names the chain that follows it.
    each_entry<Entry>(table_.entries, [&](std::size_t offset, const Entry& entry) {
      const Extension target = extension_in(at(offset + entry.target_offset));
      if (target.name == XT_ERROR_TARGET)
        add_chain(offset + entry.next_offset, text_in(target.data));
    });
  }

  void add_rule(std::size_t offset, const Entry& entry, std::size_t position, Chain& chain) const {
    const Extension target = extension_in(at(offset + entry.target_offset));
    if (target.name == XT_ERROR_TARGET) return;
    Rule rule{.position = position};
    std::optional<Action> action = add_selector(entry, rule);
    for (std::size_t next = sizeof(Entry); next < entry.target_offset;) {
      const Extension match = extension_in(at(offset + next));
      add_match(match, rule, chain);
      next += extension_header + match.data.size();
    }
    if (!target.name.empty()) {
      action = action_of(target);
    } else if (const int verdict = read_struct<int>(target.data); verdict < 0) {
      action = verdict == XT_RETURN       ? Action::leave
               : verdict == -NF_DROP - 1  ? Action::refuse
               : verdict == -NF_QUEUE - 1 ? Action::queue
                                          : Action::accept;
    } else if (const auto to = starts_.find(static_cast<std::size_t>(verdict));
               to != starts_.end()) {
      rule.target = to->second;
    } else {
      return;  // A rule without a target leads to the next one.
    }
    if (!action) return;
    rule.action = *action;
    chain.rules.push_back(std::move(rule));
  }

  const LegacyTable& table_;
  Ruleset& ruleset_;
  std::map<std::size_t, std::size_t> starts_;  ///< From an entry's offset to the chain it starts.
};

}  // namespace

std::vector<LegacyTable> read_legacy_tables() {
  std::vector<LegacyTable> tables;
  read_tables<ipt_entry>("ip_tables_names", tables);
  read_tables<ip6t_entry>("ip6_tables_names", tables);
  return tables;
}

void add_legacy_table(const LegacyTable& table, Ruleset& ruleset) {
  if (table.ipv6) return TableReader<ip6t_entry>(table, ruleset).read();
  TableReader<ipt_entry>(table, ruleset).read();
}

}  // namespace syngate::firewall
