#include "firewall/examiner.hpp"

#include <netinet/tcp.h>

#include <linux/netfilter/nf_conntrack_common.h>

#include <algorithm>

#include "firewall/nftables.hpp"
#include "wire/bytes.hpp"

#include "wire/prefix.hpp"

namespace syngate::firewall {
namespace {

/// Comparisons for all endpoints together, which bounds the control thread's pause.
constexpr std::size_t most_comparisons = 10'000'000;
constexpr std::uint32_t port_count = 65'536;

constexpr std::uint32_t ct_new = NF_CT_STATE_BIT(IP_CT_NEW);
constexpr std::uint32_t ct_established = NF_CT_STATE_BIT(IP_CT_ESTABLISHED);

bool is_port_byte(const KeyByte& byte) {
  return byte.field == Field::tcp_header && byte.offset < 4 && byte.mask != 0;
}

bool is_whole_port(std::span<const KeyByte> key) {
  const auto is_plain = [](const KeyByte& byte) {
    return is_port_byte(byte) && byte.mask == 0xff && byte.flip == 0;
  };
  return key.size() >= 2 && is_plain(key[0]) && is_plain(key[1]) && key[0].offset % 2 == 0 &&
         key[1].offset == key[0].offset + 1;
}

/// False if the match tests single bits of a port, which no boundaries describe.
bool add_boundaries(const Match& match, std::set<std::uint32_t>& boundaries) {
  for (std::size_t i = 0; i < match.key.size(); ++i) {
    if (!is_port_byte(match.key[i])) continue;
    if (!is_whole_port(std::span(match.key).subspan(i))) return false;
    for (const Interval& interval : match.set->elements()) {
      boundaries.insert(wire::load16(&interval.low[i]));
      boundaries.insert(wire::load16(&interval.high[i]) + 1U);
    }
    ++i;
  }
  return true;
}

std::set<std::uint32_t> boundaries_in(const Ruleset& ruleset) {
  std::set<std::uint32_t> boundaries{0, port_count};
  for (const Chain& chain : ruleset.chains) {
    for (const Rule& rule : chain.rules) {
      for (const Match& match : rule.matches) {
        if (add_boundaries(match, boundaries)) continue;
        for (std::uint32_t port = 0; port < port_count; ++port) boundaries.insert(port);
        return boundaries;
      }
    }
  }
  return boundaries;
}

void raise(Assessment& result, Hazard hazard, const RuleName& rule) {
  if (rule.empty() || hazard <= result.hazard) return;
  result.hazard = hazard;
  result.rule = rule;
}

void raise_for_syn(Assessment& result, const Differences& found) {
  raise(result, Hazard::diverts, found.diverts);
  raise(result, Hazard::judges_syns, found.only_second_passes);
  raise(result, Hazard::judges_syns, found.records_first);
  raise(result, Hazard::rewrites, found.rewrites);
  raise(result, Hazard::queues, found.queues);
}

}  // namespace

Version Version::current() { return {nftables_generation(), read_legacy_tables()}; }

Examiner::Examiner(const Version& version, std::vector<Path> paths)
    : paths_(std::move(paths)), budget_(most_comparisons) {
  if (version.nftables) add_nftables(ruleset_);
  for (const LegacyTable& table : version.legacy) add_legacy_table(table, ruleset_);
  boundaries_ = boundaries_in(ruleset_);
}

bool Examiner::has_nat() const { return std::ranges::any_of(ruleset_.hooks, &Hook::nat); }

std::uint16_t Examiner::last_port_like(std::uint16_t port) const {
  return static_cast<std::uint16_t>(*boundaries_.upper_bound(port) - 1);
}

const Assessment& Examiner::assess(const Endpoint& local) {
  Packet packet{.ipv6 = !local.address.is_v4(), .port = last_port_like(local.port)};
  // What is harmless for any address need not be asked again for each.
  if (const Assessment& anywhere = assess(packet); anywhere == Assessment{}) return anywhere;
  if (!is_unspecified(local.address)) packet.address = local.address;
  return assess(packet);
}

const Assessment& Examiner::assess(const Packet& packet) {
  const std::tuple key{packet.ipv6, packet.address, packet.port};
  if (const auto found = known_.find(key); found != known_.end()) return found->second;
  Assessment result;
  for (const Path& path : paths_) compare_handshakes(path, packet, true, result);
  return known_[key] = result;
}

void Examiner::compare_handshakes(const Path& path, const Packet& packet, bool tracked,
                                  Assessment& result) {
  const auto segment = [&](unsigned flags, std::uint32_t state, bool outgoing = false) {
    Packet one = packet;
    one.outgoing = outgoing;
    one.tcp_flags = static_cast<std::uint8_t>(flags);
    one.ct_state = tracked ? state : NF_CT_STATE_UNTRACKED_BIT;
    return one;
  };
  const auto compare = [&](const Packet& first, const Packet& second) {
    return walk(ruleset_, path, first, second, budget_);
  };
  const Packet syn = segment(TH_SYN, ct_new);
  bool untracks = false;
  for (const unsigned flags : {unsigned{TH_ACK}, unsigned{TH_ACK | TH_PUSH}}) {
    const Packet opening = segment(flags, ct_new);
    const Differences found = compare(syn, opening);
    untracks |= found.untracks;
    raise_for_syn(result, found);
    raise(result, Hazard::judges_syns, found.records_second);
    // A segment that would be refused after an ordinary handshake too is no loss.
    if (!found.only_first_passes.empty() &&
        !compare(segment(flags, ct_established), opening).only_first_passes.empty()) {
      raise(result, Hazard::demands_syn, found.only_first_passes);
    }
  }
  const Packet closing = segment(TH_ACK | TH_FIN, NF_CT_STATE_INVALID_BIT);
  result.lets_fin_pass |= !compare(syn, closing).only_second_passes.empty();
  raise_for_syn(result, compare(segment(TH_SYN | TH_ACK, ct_established, true),
                                segment(TH_ACK | TH_PUSH, ct_established, true)));
  if (tracked && untracks) compare_handshakes(path, packet, false, result);
}

}  // namespace syngate::firewall
