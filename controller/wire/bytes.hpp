// Loads and stores in network byte order, at any alignment.
#pragma once

#include <bit>
#include <concepts>
#include <cstdint>
#include <cstring>

namespace syngate::wire {

template <std::unsigned_integral T>
constexpr T network_order(T value) {
  if constexpr (std::endian::native == std::endian::big || sizeof(T) == 1) {
    return value;
  } else if constexpr (sizeof(T) == 2) {
    return __builtin_bswap16(value);
  } else if constexpr (sizeof(T) == 4) {
    return __builtin_bswap32(value);
  } else {
    return __builtin_bswap64(value);
  }
}

template <std::unsigned_integral T>
T load(const std::uint8_t* at) {
  T value;
  std::memcpy(&value, at, sizeof value);
  return network_order(value);
}

template <std::unsigned_integral T>
void store(std::uint8_t* at, T value) {
  value = network_order(value);
  std::memcpy(at, &value, sizeof value);
}

inline constexpr auto load16 = load<std::uint16_t>;
inline constexpr auto load32 = load<std::uint32_t>;
inline constexpr auto load64 = load<std::uint64_t>;

}  // namespace syngate::wire
