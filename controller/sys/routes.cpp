#include "sys/routes.hpp"

#include <linux/rtnetlink.h>

#include <algorithm>
#include <numeric>
#include <span>
#include <tuple>

#include "wire/prefix.hpp"

namespace syngate::sys {
namespace {

bool covers(const Address& address, unsigned length, const Prefix& inner) {
  return length <= inner.length && common_prefix(inner.address, address) >= length;
}

bool selects_source(const Rule& rule, const std::optional<Prefix>& local) {
  return rule.from_length == 0 || (local && covers(rule.from, rule.from_length, *local));
}

/// Whatever it asks of the mark.
bool fits(const Rule& rule, const std::optional<Prefix>& local, const Prefix& remote) {
  return !rule.foreign && rule.device == 0 && selects_source(rule, local) &&
         (rule.to_length == 0 || covers(rule.to, rule.to_length, remote));
}

void sort_out(std::vector<Prefix>& prefixes) {
  std::ranges::sort(prefixes, {}, [](const Prefix& p) { return std::tie(p.address, p.length); });
  prefixes.erase(std::unique(prefixes.begin(), prefixes.end()), prefixes.end());
}

}  // namespace

std::uint16_t Route::path_mtu(const Link& link) const {
  return static_cast<std::uint16_t>(std::min({mtu != 0 ? mtu : link.mtu, link.mtu, 0xffffU}));
}

// The least is that of net.ipv4.route.min_adv_mss.
std::uint16_t Route::announced_mss(const Link& link) const {
  if (advmss != 0) return static_cast<std::uint16_t>(std::min(advmss, 0xffffU));
  return static_cast<std::uint16_t>(std::max(path_mtu(link) - (v4 ? 40 : 60), 256));
}

const Route* Ways::choose(const Address& remote) const {
  if (usual <= 1) return usual == 1 ? routes.front() : nullptr;
  return routes[std::accumulate(remote.bytes.begin(), remote.bytes.end(), 0U) % usual];
}

Routes::Routes(std::vector<Rule> rules, std::vector<Route> routes,
               std::set<std::uint32_t> vrf_tables)
    : rules_(std::move(rules)), routes_(std::move(routes)), vrf_tables_(std::move(vrf_tables)) {
  // A kernel without policy routing reports no rules.
  for (const bool v4 : {true, false}) {
    if (std::ranges::count(rules_, v4, &Rule::v4) > 0) continue;
    rules_.push_back({.v4 = v4, .target = RT_TABLE_LOCAL});
    rules_.push_back({.v4 = v4, .target = RT_TABLE_MAIN});
  }
  const auto level = [](const Route& r) { return std::tuple(r.table, r.v4, -r.length); };
  std::sort(routes_.begin(), routes_.end(), [&](const Route& a, const Route& b) {
    if (level(a) != level(b)) return level(a) < level(b);
    return std::tie(a.prefix, a.metric, a.rank, a.gateway) <
           std::tie(b.prefix, b.metric, b.rank, b.gateway);
  });
  for (std::size_t i = 0; i < routes_.size(); ++i) {
    if (i == 0 || level(routes_[i]) != level(routes_[i - 1])) levels_.push_back({.begin = i});
    levels_.back().end = i + 1;
  }
}

Routes Routes::through(const std::set<int>& devices) const {
  std::vector<Rule> rules = rules_;
  for (Rule& rule : rules) {
    if (devices.contains(rule.device)) rule.device = 0;
  }
  std::vector<Route> routes;
  std::ranges::copy_if(routes_, std::back_inserter(routes), [&](const Route& route) {
    return route.kind != Route::Kind::unicast || devices.contains(route.device);
  });
  return {std::move(rules), std::move(routes), vrf_tables_};
}

std::span<const Route> Routes::longest_match(std::uint32_t table, const Prefix& remote) const {
  for (const Level& level : levels_) {
    const auto routes = std::span(routes_).subspan(level.begin, level.end - level.begin);
    if (routes[0].table != table || routes[0].v4 != remote.address.is_v4() ||
        routes[0].length > remote.length) {
      continue;
    }
    const Address prefix = masked(remote.address, routes[0].length);
    const auto best = std::ranges::partition_point(routes, [&](const Route& route) {
      return std::memcmp(&route.prefix, &prefix, sizeof prefix) < 0;
    });
    const auto worse = std::find_if(best, routes.end(), [&](const Route& route) {
      return route.prefix != prefix || route.metric != best->metric || route.rank != best->rank;
    });
    if (best != worse) return {best, worse};
  }
  return {};
}

std::uint32_t Routes::vrf_table_of(const std::optional<Prefix>& local) const {
  if (!local || vrf_tables_.empty() || is_local(local->address)) return 0;
  for (const std::uint32_t table : vrf_tables_) {
    const auto found = longest_match(table, *local);
    if (!found.empty() && found[0].kind == Route::Kind::local) return table;
  }
  return 0;
}

Ways Routes::ways(const std::optional<Prefix>& local, const Prefix& remote) const {
  Ways ways;
  const auto add = [&](std::span<const Route> hops, bool usual) {
    for (const Route& hop : hops.first(std::min(hops.size(), ways.routes.capacity()))) {
      if (ways.routes.size() == ways.routes.capacity()) ways.routes.pop_back();
      const std::size_t place = usual ? ways.usual++ : ways.routes.size();
      ways.routes.insert(ways.routes.begin() + static_cast<std::ptrdiff_t>(place), &hop);
    }
  };
  const std::uint32_t vrf = vrf_table_of(local);
  std::uint32_t resume_at = 0;
  for (const Rule& rule : rules_) {
    if (rule.v4 != remote.address.is_v4() || rule.priority < resume_at) continue;
    const bool fitting = fits(rule, local, remote) && (!rule.by_vrf || vrf != 0);
    const bool selected = (fitting && !rule.marked) != rule.inverted;
    if (!selected && (!fitting || rule.inverted)) continue;
    if (selected && rule.action == Rule::Action::reject) return {.rejected = true};
    if (selected && rule.action == Rule::Action::jump) resume_at = rule.target;
    if (rule.action != Rule::Action::look_up) continue;

    const auto hops = longest_match(rule.by_vrf ? vrf : rule.target, remote);
    if (hops.empty() || hops[0].kind == Route::Kind::pass) continue;
    if (hops[0].kind != Route::Kind::unicast) {
      if (selected) return {.rejected = hops[0].kind == Route::Kind::reject};
    } else if (hops[0].length >= rule.least_length) {
      add(hops, selected);
      if (selected) return ways;
    }
  }
  return {};
}

bool Routes::is_local(const Address& address) const {
  const auto found = longest_match(RT_TABLE_LOCAL, {address});
  return !found.empty() && found[0].kind == Route::Kind::local;
}

std::vector<Prefix> Routes::destinations(bool v4) const {
  std::vector<Prefix> prefixes{whole_family(v4)};
  for (const Route& route : routes_) {
    // The gate refuses to answer a broadcast address or its own, which are most of that table.
    if (route.v4 == v4 && route.table != RT_TABLE_LOCAL) {
      prefixes.push_back({route.prefix, route.length});
    }
  }
  for (const Rule& rule : rules_) {
    if (rule.v4 == v4 && rule.to_length > 0) {
      prefixes.push_back({masked(rule.to, rule.to_length), rule.to_length});
    }
  }
  sort_out(prefixes);
  return prefixes;
}

std::vector<Prefix> Routes::sources(bool v4) const {
  std::vector<Prefix> prefixes{whole_family(v4)};
  for (const Route& route : routes_) {
    if (route.v4 == v4 && route.kind == Route::Kind::local && vrf_tables_.contains(route.table)) {
      prefixes.push_back({route.prefix, route.length});
    }
  }
  for (const Rule& rule : rules_) {
    if (rule.v4 == v4 && rule.from_length > 0 && !rule.foreign) {
      prefixes.push_back({masked(rule.from, rule.from_length), rule.from_length});
    }
  }
  sort_out(prefixes);
  return prefixes;
}

std::vector<Route> Routes::local_routes() const {
  std::vector<Route> found;
  std::ranges::copy_if(routes_, std::back_inserter(found), [](const Route& route) {
    return route.kind == Route::Kind::local &&
           (route.table == RT_TABLE_LOCAL || route.table == RT_TABLE_MAIN);
  });
  return found;
}

std::vector<std::uint32_t> Routes::class_of(const Prefix& local) const {
  std::vector<std::uint32_t> traits{vrf_table_of(local)};
  for (const Rule& rule : rules_) {
    if (rule.v4 != local.address.is_v4() || !selects_source(rule, local)) continue;
    // Hosts with a rule for each address have many that lead to one table.
    const bool simple = rule.action == Rule::Action::look_up && rule.to_length == 0 &&
                        !rule.foreign && !rule.marked && !rule.inverted && rule.device == 0;
    const auto place = static_cast<std::uint32_t>(&rule - rules_.data());
    traits.insert(traits.end(), {simple ? rule.least_length : 256 + place, rule.target});
  }
  return traits;
}

}  // namespace syngate::sys
