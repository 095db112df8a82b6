// Waiting for a condition, so that no test needs a fixed sleep.
#pragma once

#include <algorithm>
#include <chrono>
#include <cstdlib>
#include <thread>

namespace syngate::net {

using Clock = std::chrono::steady_clock;

/// The test runs in a guest under emulation, which is many times slower.
inline bool is_emulated() { return std::getenv("SYNGATE_EMULATED") != nullptr; }

/// The default limit of every wait. It only bounds a failure, so it is generous.
inline const std::chrono::milliseconds patience{is_emulated() ? 150'000 : 30'000};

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
