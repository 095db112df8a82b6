// Checks of preconditions and of state transitions.
//
// They run in the simulator, the fuzzers, the sanitizer builds and every build without NDEBUG.
// A release build does not evaluate them. They guard against faults in this program only: input
// from a peer or a user must never be able to fail one.
#pragma once

#include <algorithm>
#include <cstdio>
#include <cstdlib>
#include <initializer_list>
#include <source_location>

namespace syngate {

#if defined(SYNGATE_CHECKS) || !defined(NDEBUG)
inline constexpr bool checks_enabled = true;
#else
inline constexpr bool checks_enabled = false;
#endif

[[noreturn]] inline void check_failed(
    const char* what, std::source_location where = std::source_location::current()) {
  std::fprintf(stderr, "%s:%u: check failed in %s: %s\n", where.file_name(), where.line(),
               where.function_name(), what);
  std::abort();
}

#define SYNGATE_CHECK(condition) \
  (!::syngate::checks_enabled || (condition) ? void() : ::syngate::check_failed(#condition))

/// Moves `state` to `to`, which is allowed only from the states in `from`.
template <typename State>
void transition(State& state, std::initializer_list<State> from, State to,
                std::source_location where = std::source_location::current()) {
  if (checks_enabled && std::find(from.begin(), from.end(), state) == from.end()) {
    check_failed("the transition is not allowed from this state", where);
  }
  state = to;
}

}  // namespace syngate
