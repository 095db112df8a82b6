// Bytes from the kernel's cryptographic generator.
#pragma once

#include <sys/random.h>

#include <type_traits>

#include "sys/error.hpp"

namespace syngate::sys {

template <typename Value>
  requires(std::is_trivially_copyable_v<Value> && sizeof(Value) <= 256)
Value random_value() {
  Value value{};
  // A request of up to 256 bytes is never cut short.
  check(getrandom(&value, sizeof value, 0), "read random bytes");
  return value;
}

}  // namespace syngate::sys
