// Waiting for a condition, so that no test needs a fixed sleep.
#pragma once

#include <algorithm>
#include <chrono>
#include <thread>

namespace syngate::net {

using Clock = std::chrono::steady_clock;

/// The default limit of every wait. It only bounds a failure, so it is generous.
inline constexpr std::chrono::milliseconds patience{30'000};

/// Polls `condition` at growing intervals. False if it did not hold within `limit`.
template <typename Condition>
[[nodiscard]] bool eventually(Condition&& condition, std::chrono::milliseconds limit = patience) {
  const auto deadline = Clock::now() + limit;
  std::chrono::milliseconds pause{2};
  while (!condition()) {
    if (Clock::now() >= deadline) return false;
    std::this_thread::sleep_for(pause);
    pause = std::min(pause * 2, std::chrono::milliseconds{100});
  }
  return true;
}

}  // namespace syngate::net
