// The configuration, in the terms of the gate and of the engine's applications.
#pragma once

#include "config/config.hpp"
#include "dataplane/dataplane.hpp"

namespace syngate::daemon {

/// False if every service is the kernel's, which then needs no AF_XDP socket and no worker.
bool needs_engine(const config::Config& config);

dataplane::GateSettings gate_settings(const config::Config& config, unsigned queues,
                                      std::shared_ptr<dataplane::Inheritance> inheritance = {});
dataplane::Service gate_service(const config::Service& service);

}  // namespace syngate::daemon
