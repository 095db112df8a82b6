#include "daemon/translate.hpp"

#include <algorithm>

namespace syngate::daemon {
namespace {

dataplane::AttachMode attach_mode(config::Attach attach) {
  switch (attach) {
    case config::Attach::native: return dataplane::AttachMode::native;
    case config::Attach::generic: return dataplane::AttachMode::generic;
    case config::Attach::tc: return dataplane::AttachMode::tc;
    case config::Attach::automatic: break;
  }
  return dataplane::AttachMode::automatic;
}

}  // namespace

bool needs_engine(const config::Config& config) {
  return config.services.empty() || !config.forwards.empty() ||
         !std::ranges::all_of(config.services, config::is_kernel);
}

dataplane::GateSettings gate_settings(const config::Config& config, unsigned queues,
                                      std::shared_ptr<dataplane::Inheritance> inheritance) {
  return {.mode = attach_mode(config.attach),
          .workers = queues,
          .connections = config.limits.connections,
          .time_wait = config.limits.time_wait,
          .state_dir = config.state_dir,
          .inheritance = std::move(inheritance)};
}

dataplane::Service gate_service(const config::Service& service) {
  dataplane::Service result{.kernel = is_kernel(service),
                            .options = service.options,
                            .fastopen_pending = service.fastopen_pending,
                            .allow = service.allow,
                            .deny = service.deny,
                            .always_stateless = service.syn_cookies == config::SynCookies::always,
                            .syn_rate_threshold = service.syn_rate_threshold,
                            .half_open_threshold = service.half_open_threshold};
  for (const config::Listen& listen : service.listen) {
    for (std::uint32_t port = listen.port; port <= listen.last(); ++port) {
      result.listen.push_back({listen.address, static_cast<std::uint16_t>(port)});
    }
  }
  return result;
}

}  // namespace syngate::daemon
