// The capabilities that serving needs, and giving up the rest.
#pragma once

#include <string>
#include <vector>

namespace syngate::daemon {

/// The names of the capabilities that serving needs and this process lacks, with commas between.
std::string missing_capabilities();

/// Gives up all that serving does not need, for good. Capabilities belong to a thread, so this
/// must come before the first one starts. CAP_DAC_OVERRIDE stays only with `other_users_sockets`,
/// or if one of `paths` is out of reach without it.
void drop_capabilities(const std::vector<std::string>& paths, bool other_users_sockets);

}  // namespace syngate::daemon
