#include "kernel/survey.hpp"

#include <fmt/core.h>

#include <algorithm>

#include "sys/listening.hpp"
#include "sys/log.hpp"

namespace syngate::kernel {
namespace {

#define SYNGATE_SECOND(name, text) std::string_view(text),
constexpr std::array obstacle_texts{SG_OBSTACLES(SYNGATE_SECOND)};
constexpr std::array<std::string_view, 3> listener_kinds{"none", "tcp", "mptcp"};

std::string_view remedy_for(std::uint8_t obstacle) {
  if (obstacle == SG_OBSTACLE_NONE) return {};
  if (obstacle == SG_OBSTACLE_SIGNATURES) return "Limit its sources with `allow`.";
  return "The daemon mends this by itself if it may write to /proc/sys/net.";
}

bool alike(const ListenerStatus& a, const ListenerStatus& b) {
  return a.kind == b.kind && a.fastopen == b.fastopen && a.obstacle == b.obstacle;
}

/// Entries with an obstacle are the last to be left out, and closed ports the first.
void keep_weightiest(std::vector<ListenerStatus>& entries) {
  if (entries.size() <= Survey::range_entries) return;
  std::ranges::sort(entries, {}, [](const ListenerStatus& entry) {
    return std::tuple(entry.obstacle.empty(), entry.kind == listener_kinds[SG_LISTENER_NONE],
                      entry.endpoint.port);
  });
  entries.resize(Survey::range_entries);
  std::ranges::sort(entries, {}, &ListenerStatus::endpoint);
}

std::string upper_device_of(const Endpoint& endpoint, const sys::ListeningSockets& sockets,
                            const DeviceStack& stack) {
  for (auto [at, end] = sockets.equal_range(endpoint.port); at != end; ++at) {
    if (!at->second.takes(endpoint.address)) continue;
    for (const UpperDevice& upper : stack.uppers) {
      if (upper.device.index == at->second.device) return upper.device.name;
    }
  }
  return {};
}

}  // namespace

void Survey::take(const FirewallScope& scope, std::size_t most_range_probes) {
  const sys::ListeningSockets sockets = sys::listening_sockets();
  std::map<Endpoint, Found> found;
  std::vector<Endpoint> due;
  std::vector<std::pair<std::uint64_t, Endpoint>> in_ranges;
  const auto add = [&](const config::Listen& listen, const Address& address) {
    if (listen.last_port == 0) return due.push_back({address, listen.port});
    const auto end = sockets.upper_bound(listen.last_port);
    for (auto at = sockets.lower_bound(listen.port); at != end; ++at) {
      const Endpoint endpoint{address, at->first};
      if (!at->second.takes(address) || found.contains(endpoint)) continue;
      const auto known = found_.find(endpoint);
      const Found& entry = found[endpoint] = known == found_.end() ? Found{} : known->second;
      in_ranges.emplace_back(entry.turn, endpoint);
    }
  };
  for (const FirewallScope::Service& service : scope.services) {
    for (const config::Listen& listen : service.listen) {
      for (const Address& address : addresses_of(listen, scope.addresses)) add(listen, address);
    }
  }
  std::ranges::sort(in_ranges);
  in_ranges.resize(std::min(in_ranges.size(), most_range_probes));
  for (const auto& [turn, endpoint] : in_ranges) due.push_back(endpoint);

  ++turn_;
  for (const Endpoint& endpoint : due) {
    Found& entry = found[endpoint] = {.turn = turn_};
    // A listener may be bound to one of the interfaces.
    for (const int index : scope.stack.interfaces) {
      entry.listener = probe_.find(entry.index = index, endpoint);
      if (entry.listener.kind != SG_LISTENER_NONE) break;
    }
    if (entry.listener.kind != SG_LISTENER_NONE) continue;
    entry.bound_to = upper_device_of(endpoint, sockets, scope.stack);
  }
  found_ = std::move(found);
  fresh_ = std::move(due);
}

void Survey::probe_again(const std::vector<Endpoint>& endpoints) {
  for (const Endpoint& endpoint : endpoints) {
    Found& entry = found_[endpoint];
    entry.listener = probe_.find(entry.index, endpoint);
  }
}

ListenerStatus Survey::status_of(const config::Service& service, const Endpoint& endpoint) const {
  const auto known = found_.find(endpoint);
  const Found found = known == found_.end() ? Found{} : known->second;
  const sg_listener& listener = found.listener;
  ListenerStatus status{service.name,
                        endpoint,
                        listener_kinds.at(listener.kind),
                        service.options.fastopen && (listener.flags & SG_LISTENER_F_FASTOPEN) != 0,
                        std::string(obstacle_texts.at(listener.obstacle)),
                        std::string(remedy_for(listener.obstacle))};
  if (!found.bound_to.empty()) {
    status.obstacle =
        fmt::format("the listener is bound to {}, where the gate cannot find it", found.bound_to);
    status.remedy = unbind_remedy;
  }
  return status;
}

std::vector<ListenerStatus> Survey::report_ports(
    const config::Service& service, const config::Listen& listen, const Address& address,
    const std::vector<FirewallFinding>& firewall) const {
  // The ports at which something may change, each with the rule that applies from there on.
  std::map<std::uint32_t, const FirewallFinding*> rules{{listen.port, nullptr}};
  for (const FirewallFinding& finding : firewall) {
    if (finding.cause.empty() || finding.service != service.name || !finding.covers(address) ||
        finding.where.port > listen.last() || finding.where.last() < listen.port) {
      continue;
    }
    rules[std::max(finding.where.port, listen.port)] = &finding;
    rules.try_emplace(finding.where.last() + 1U, nullptr);
  }
  std::set<std::uint32_t> starts;
  for (const auto& [port, finding] : rules) starts.insert(port);
  const auto end = found_.upper_bound({address, listen.last()});
  for (auto at = found_.lower_bound({address, listen.port}); at != end; ++at) {
    starts.insert({at->first.port, at->first.port + 1U});
  }

  std::vector<ListenerStatus> entries;
  for (const std::uint32_t port : starts) {
    if (port > listen.last()) break;
    ListenerStatus status = status_of(service, {address, static_cast<std::uint16_t>(port)});
    if (const FirewallFinding* finding = std::prev(rules.upper_bound(port))->second) {
      status.obstacle = finding->cause;
      status.remedy = finding->remedy;
    }
    if (!entries.empty() && alike(entries.back(), status)) continue;
    if (!entries.empty()) entries.back().last_port = static_cast<std::uint16_t>(port - 1);
    entries.push_back(std::move(status));
  }
  entries.back().last_port = listen.last();
  keep_weightiest(entries);
  return entries;
}

std::vector<ListenerStatus> Survey::report(const config::Service& service,
                                           const std::vector<Address>& addresses,
                                           const std::vector<FirewallFinding>& firewall) const {
  std::vector<ListenerStatus> all;
  for (const config::Listen& listen : service.listen) {
    for (const Address& address : addresses_of(listen, addresses)) {
      std::ranges::move(report_ports(service, listen, address, firewall), std::back_inserter(all));
    }
  }
  return all;
}

void ObstacleLog::update(const std::vector<ListenerStatus>& listeners) {
  decltype(told_) now;
  for (const ListenerStatus& listener : listeners) {
    const std::pair key{listener.service, listener.obstacle};
    if (listener.obstacle.empty() || !now.insert(key).second || told_.contains(key)) continue;
    sys::log(sys::LogLevel::warning, "{}: Linux answers the SYNs for {}, because {}. {}",
             listener.service, listener.place(), listener.obstacle, listener.remedy);
  }
  std::set<std::string> cleared;
  for (const auto& [service, cause] : told_) cleared.insert(service);
  for (const auto& [service, cause] : now) cleared.erase(service);
  for (const std::string& service : cleared) {
    sys::log(sys::LogLevel::info, "{}: no obstacle is left", service);
  }
  told_ = std::move(now);
}

std::string ListenerStatus::place() const {
  return config::Listen{endpoint.address}.with_ports(endpoint.port, last_port).to_string();
}

}  // namespace syngate::kernel
