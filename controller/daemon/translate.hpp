// The configuration, in the terms of the gate and of the engine's applications.
#pragma once

#include "config/config.hpp"
#include "dataplane/dataplane.hpp"

namespace syngate::daemon {

/// False if every service is the kernel's, which then needs no AF_XDP socket and no worker.
bool needs_engine(const config::Config& config);

/// True if it listens on 0.0.0.0 or [::].
bool listens_on_one_family(const config::Service& service);
/// Puts the interface's addresses of that family in the place of each 0.0.0.0 and [::].
std::vector<config::Service> spell_out_families(std::vector<config::Service> services,
                                                const std::vector<Address>& addresses);

dataplane::GateSettings gate_settings(const config::Config& config, unsigned queues);
dataplane::Service gate_service(const config::Service& service);

}  // namespace syngate::daemon
