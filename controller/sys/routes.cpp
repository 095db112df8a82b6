#include "sys/routes.hpp"

#include <linux/rtnetlink.h>

#include <algorithm>
#include <numeric>
#include <span>
#include <tuple>

#include "wire/prefix.hpp"

namespace syngate::sys {
namespace {

bool selects(const Rule& rule, const std::optional<Address>& local, const Address& remote) {
  const bool from =
      rule.from_length == 0 || (local && common_prefix(*local, rule.from) >= rule.from_length);
  const bool to = rule.to_length == 0 || common_prefix(remote, rule.to) >= rule.to_length;
  return (!rule.foreign && from && to) != rule.inverted;
}

}  // namespace

Routes::Routes(std::vector<Rule> rules, std::vector<Route> routes)
    : rules_(std::move(rules)), routes_(std::move(routes)) {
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

const Route* Routes::longest_match(std::uint32_t table, const Address& remote) const {
  for (const Level& level : levels_) {
    const auto routes = std::span(routes_).subspan(level.begin, level.end - level.begin);
    if (routes[0].table != table || routes[0].v4 != remote.is_v4()) continue;
    const Address prefix = masked(remote, routes[0].length);
    const auto best = std::ranges::partition_point(routes, [&](const Route& route) {
      return std::memcmp(&route.prefix, &prefix, sizeof prefix) < 0;
    });
    const auto worse = std::find_if(best, routes.end(), [&](const Route& route) {
      return route.prefix != prefix || route.metric != best->metric || route.rank != best->rank;
    });
    if (best == worse) continue;
    if (worse - best == 1) return &*best;
    const int spread = std::accumulate(remote.bytes.begin(), remote.bytes.end(), 0);
    return &best[spread % (worse - best)];
  }
  return nullptr;
}

const Route* Routes::find(const std::optional<Address>& local, const Address& remote) const {
  std::uint32_t resume_at = 0;
  for (const Rule& rule : rules_) {
    if (rule.v4 != remote.is_v4() || rule.priority < resume_at) continue;
    if (!selects(rule, local, remote)) continue;
    if (rule.action == Rule::Action::reject) return nullptr;
    if (rule.action == Rule::Action::jump) resume_at = rule.target;
    if (rule.action != Rule::Action::look_up) continue;

    const Route* const route = longest_match(rule.target, remote);
    if (route == nullptr || route->kind == Route::Kind::pass) continue;
    if (route->kind != Route::Kind::unicast) return nullptr;
    if (route->length >= rule.least_length) return route;
  }
  return nullptr;
}

bool Routes::is_local(const Address& address) const {
  const Route* const route = longest_match(RT_TABLE_LOCAL, address);
  return route != nullptr && route->kind == Route::Kind::local;
}

}  // namespace syngate::sys
