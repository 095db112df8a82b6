// Time as protocol code sees it: given by the caller, never read from a clock.
#pragma once

#include <chrono>

#include "syngate/options.hpp"

namespace syngate {

using Instant = std::chrono::time_point<std::chrono::steady_clock, Duration>;

inline constexpr Instant never = Instant::max();

}  // namespace syngate
