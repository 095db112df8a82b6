#include "daemon/source_table.hpp"

#include <algorithm>

namespace syngate::daemon {
namespace {

constexpr std::uint64_t syns_for_a_verdict = 100;
constexpr double forged_below = 0.1;

SynTally tally_of(const dataplane::SourceSample& sample) {
  if (sample.kind == SG_SAMPLE_FINISHED) return {.finished = sample.weight};
  return {1, sample.weight, sample.kind == SG_SAMPLE_REFUSED ? sample.weight : 0};
}

void merge(NetworkTally& sum, const NetworkTally& more) {
  sum.tally.add(more.tally);
  if (sum.only_source != more.only_source) sum.only_source.reset();
}

}  // namespace

void SynTally::add(const SynTally& more) {
  samples += more.samples;
  syns += more.syns;
  refused += more.refused;
  finished += more.finished;
}

std::optional<double> SynTally::finished_share() const {
  if (syns == refused) return std::nullopt;
  return std::min(1.0, static_cast<double>(finished) / static_cast<double>(syns - refused));
}

bool SynTally::looks_forged() const {
  return samples >= syns_for_a_verdict / 4 && syns - refused >= syns_for_a_verdict &&
         finished_share() < forged_below;
}

void SourceTable::add(const dataplane::SourceSample& sample) {
  Generation& now = generations_[0];
  const NetworkTally one{network_prefix(sample.source), tally_of(sample), sample.source};
  now.totals[sample.service].add(one.tally);
  if (now.networks.size() >= most_networks) make_room();
  const auto [entry, fresh] = now.networks.emplace(Key{sample.service, one.network.address}, one);
  if (!fresh) merge(entry->second, one);
}

// By samples and not by SYNs, so that a flood of one service leaves a quiet one its clients.
void SourceTable::make_room() {
  auto& networks = generations_[0].networks;
  std::vector<decltype(networks.begin())> entries;
  entries.reserve(networks.size());
  for (auto entry = networks.begin(); entry != networks.end(); ++entry) entries.push_back(entry);
  const auto middle = entries.begin() + most_networks / 2;
  std::ranges::nth_element(entries, middle, {}, [](const auto& entry) {
    return std::pair(entry->second.tally.samples, entry->second.tally.syns);
  });
  std::for_each(entries.begin(), middle, [&](const auto& entry) { networks.erase(entry); });
}

void SourceTable::tick(Time now) {
  if (now - generations_[0].start < generation_length) return;
  generations_[1] = std::exchange(generations_[0], {now});
}

SynTally SourceTable::total(engine::ServiceId service) const {
  SynTally sum;
  for (const Generation& generation : generations_) {
    const auto found = generation.totals.find(service);
    if (found != generation.totals.end()) sum.add(found->second);
  }
  return sum;
}

std::vector<NetworkTally> SourceTable::networks(engine::ServiceId service, std::size_t most) const {
  std::map<Address, NetworkTally> sums;
  for (const Generation& generation : generations_) {
    for (auto entry = generation.networks.lower_bound({service, {}});
         entry != generation.networks.end() && entry->first.first == service; ++entry) {
      const auto [sum, fresh] = sums.emplace(entry->first.second, entry->second);
      if (!fresh) merge(sum->second, entry->second);
    }
  }
  std::vector<NetworkTally> list;
  for (const auto& [address, sum] : sums) {
    if (sum.tally.syns > 0) list.push_back(sum);
  }
  std::ranges::sort(list, std::greater(), [](const auto& one) { return one.tally.syns; });
  list.resize(std::min(list.size(), most));
  return list;
}

}  // namespace syngate::daemon
