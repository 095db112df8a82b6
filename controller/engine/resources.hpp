// What all of one engine's connections use. Each part owns its state, and none knows of the Core.
#pragma once

#include "engine/address_watch.hpp"
#include "engine/agenda.hpp"
#include "engine/engine.hpp"
#include "engine/flows.hpp"
#include "engine/listeners.hpp"
#include "engine/timeout_budget.hpp"
#include "engine/tokens.hpp"

namespace syngate::engine {

struct Resources {
  Resources(const EngineSettings& settings, const Environment& surroundings, Instant now)
      : limits(settings.limits),
        environment(surroundings),
        context{now, tcp::PagePool(limits.buffer_memory),
                std::max(static_cast<std::int64_t>(limits.connection_buffer), tcp::page_size)},
        secrets(settings.secret, settings.worker),
        responder(context, environment, limits.resets_per_second),
        flows(context, environment, responder, secrets, limits.time_wait),
        tokens(environment.gate),
        addresses(environment.network),
        timeout_budget(limits.long_timeouts_per_peer, limits.connections) {}

  [[nodiscard]] bool device_full() const { return environment.device.frame().empty(); }

  const Limits limits;
  const Environment environment;
  tcp::Context context;
  Secrets secrets;
  Responder responder;
  Listeners listeners;
  Flows flows;
  Tokens tokens;
  AddressWatch addresses;
  TimeoutBudget timeout_budget;
  Agenda agenda;
};

}  // namespace syngate::engine
