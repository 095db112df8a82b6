// The configuration that a command line means: a file, flags, or the defaults.
#pragma once

#include <string>

#include "config/config.hpp"
#include "daemon/request.hpp"

namespace syngate::cli {

/// The file that the call names, or the default one. Empty when flags stand in for a file.
std::string config_file(const daemon::Call& call);

/// All of it, checked. Throws config::Error.
config::Config configuration(const daemon::Call& call);

/// Whether the daemon in `where.run_dir` has the first of those interfaces among its own.
bool daemon_serves(const config::Config& where);

/// Only the interfaces and the folders, for a command that just has to find the daemon.
config::Config places(const daemon::Call& call);

}  // namespace syngate::cli
