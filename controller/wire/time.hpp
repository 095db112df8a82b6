// Time as protocol code sees it: given by the caller, never read from a clock.
#pragma once

#include <chrono>

#include "syngate/options.hpp"

namespace syngate {

using Instant = std::chrono::time_point<std::chrono::steady_clock, Duration>;

inline constexpr Instant never = Instant::max();

/// Paced segments are due on multiples of this.
using PacingTicks = std::chrono::duration<std::int64_t, std::ratio<1, 4000>>;
inline constexpr Duration pacing_tick = PacingTicks{1};

}  // namespace syngate
