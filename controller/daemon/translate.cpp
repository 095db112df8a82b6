#include "daemon/translate.hpp"

#include <algorithm>
#include <utility>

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

bool is_one_family(const config::Listen& listen) {
  return listen.address && is_unspecified(*listen.address);
}

}  // namespace

bool needs_engine(const config::Config& config) {
  return config.services.empty() || !config.forwards.empty() ||
         !std::ranges::all_of(config.services, config::is_kernel);
}

bool listens_on_one_family(const config::Service& service) {
  return std::ranges::any_of(service.listen, is_one_family);
}

std::vector<config::Service> spell_out_families(std::vector<config::Service> services,
                                                const std::vector<Address>& addresses) {
  for (config::Service& service : services) {
    for (const config::Listen& listen : std::exchange(service.listen, {})) {
      if (!is_one_family(listen)) {
        service.listen.push_back(listen);
        continue;
      }
      for (const Address& address : addresses) {
        if (address.is_v4() == listen.address->is_v4())
          service.listen.push_back({address, listen.port, listen.last_port});
      }
    }
  }
  return services;
}

dataplane::GateSettings gate_settings(const config::Config& config, unsigned queues) {
  return {.mode = attach_mode(config.attach),
          .workers = queues,
          .connections = config.limits.connections,
          .time_wait = config.limits.time_wait,
          .state_dir = config.state_dir};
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
