// What `doctor` makes of an interface's devices. It reads nothing itself.
#pragma once

#include "cli/findings.hpp"
#include "config/config.hpp"
#include "dataplane/topology.hpp"

namespace syngate::cli {

void check_device(const config::Config& config, const dataplane::Topology& topology,
                  Findings& findings);

}  // namespace syngate::cli
