// The commands' side of replacing a daemon.
#pragma once

#include <string>
#include <vector>

#include "daemon/channel.hpp"
#include "daemon/request.hpp"

namespace syngate::cli {

/// The command line that runs this program again, by the path under which it was started.
std::vector<std::string> own_command(const std::vector<std::string>& words);
/// Asks the daemon in `run_dir` for its offer, and returns the Channel's socket. Empty if no daemon
/// runs there.
sys::Fd ask_to_replace(const std::string& run_dir);
/// Returns the result of `upgrade`, once the new daemon answers.
daemon::Json upgrade_daemon(const std::string& run_dir);
/// Adds the connections of the retired processes that a result of `connections` names.
void add_retired_connections(daemon::Json& result, const std::string& run_dir,
                             const daemon::Call& call);

}  // namespace syngate::cli
