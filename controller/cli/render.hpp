// The daemon's answers, for people.
#pragma once

#include <array>
#include <string>
#include <string_view>

#include "daemon/json.hpp"

namespace syngate::cli {

/// The objects of `stats` that hold counters.
inline constexpr std::array counter_parts{"gate", "engine", "runtime", "kernel"};

/// For every command that has one result, but for `stats`.
std::string render(std::string_view command, const daemon::Json& result);

/// What `stats` prints above the counters.
std::string render_levels(const daemon::Json& stats);
/// With an `earlier` result, which may be null, each counter has its rate too.
std::string render_stats(const daemon::Json& stats, const daemon::Json& earlier, bool with_zeros);

std::string render_packet(const daemon::Json& packet);

}  // namespace syngate::cli
