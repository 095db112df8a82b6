#include "daemon/flood_watch.hpp"

#include <set>

namespace syngate::daemon {

FloodWatch::FloodWatch(Reactor& reactor, Node& node)
    : node_(node),
      samples_(node.gate().map("sg_samples")),
      half_full_(reactor.when_readable(samples_.fd(), [this] { sources(); })) {}

const SourceTable& FloodWatch::sources() {
  samples_.drain([this](const dataplane::SourceSample& sample) { sources_.add(sample); });
  return sources_;
}

void FloodWatch::tick() {
  sources();
  sources_.tick(std::chrono::steady_clock::now());
  std::set<engine::ServiceId> ids;
  for (const config::Service& service : node_.config().services) {
    const engine::ServiceId id = node_.id_of(service.name);
    FloodReading now{std::chrono::steady_clock::now(), FloodCounts::of(node_.gate().counters(id)),
                     node_.gate().state(id).stateless};
    if (service.syn_cookies == config::SynCookies::always)
      now.threshold = service.syn_rate_threshold;
    FloodLog& log = logs_.try_emplace(id, now).first->second;
    for (const auto& [level, text] : log.observe(service.name, now)) sys::log_line(level, text);
    ids.insert(id);
  }
  std::erase_if(logs_, [&](const auto& log) { return !ids.contains(log.first); });
}

}  // namespace syngate::daemon
