// The random choices of property tests. The seed is fixed, and RC_PARAMS overrides it.
#pragma once

#include <rapidcheck.h>

#include <cstdint>
#include <cstdlib>

namespace syngate::gate_test {

// RapidCheck reads its settings at the first check.
inline const int seeded = setenv("RC_PARAMS", "seed=7413 max_success=600 noshrink=1", 0);

template <typename Number = unsigned>
Number below(std::uint64_t bound) {
  return static_cast<Number>(*rc::gen::resize(100, rc::gen::inRange<std::uint64_t>(0, bound)));
}

inline bool one_in(unsigned times) { return below(times) == 0; }

}  // namespace syngate::gate_test
