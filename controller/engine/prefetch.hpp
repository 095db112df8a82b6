// Among many connections, each packet meets cold objects. Their cache misses should overlap.
#pragma once

#include <cstddef>

namespace syngate::engine {

template <typename T>
void prefetch_whole(const T& object) {
  constexpr std::size_t line = 64;
  const auto* const bytes = reinterpret_cast<const char*>(&object);
#pragma GCC unroll 32
  for (std::size_t offset = 0; offset < sizeof(T); offset += line) {
    __builtin_prefetch(bytes + offset);
  }
  __builtin_prefetch(bytes + sizeof(T) - 1);
}

}  // namespace syngate::engine
