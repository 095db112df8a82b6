// The fuzz targets. Each takes any bytes, and aborts if the product breaks a promise.
#pragma once

#include <fuzzer/FuzzedDataProvider.h>

#include <string_view>

#include "syngate/stream.hpp"

namespace syngate::fuzz {

void frame(Bytes input);
void tcp_connection(Bytes input);
void mptcp_connection(Bytes input);
void http_backend(Bytes input);
void control_request(Bytes input);
void config_file(Bytes input);
void stored_state(Bytes input);

void require(bool holds, std::string_view promise);

/// Decisions that are read from the input. At its end every one is the first choice.
class Choices : public FuzzedDataProvider {
 public:
  explicit Choices(Bytes input) : FuzzedDataProvider(input.data(), input.size()) {}

  bool flag() { return ConsumeBool(); }
  /// Both ends are included.
  int between(int low, int high) { return ConsumeIntegralInRange(low, high); }
  template <typename T>
  T any() {
    return ConsumeIntegral<T>();
  }
  template <typename T>
  T pick(std::initializer_list<T> choices) {
    return choices.begin()[ConsumeIntegralInRange<std::size_t>(0, choices.size() - 1)];
  }
  std::vector<std::uint8_t> bytes(int most) {
    return ConsumeBytes<std::uint8_t>(static_cast<std::size_t>(between(0, most)));
  }
  /// Mostly nothing, often a little or some segments' worth, and now and then anything.
  std::int64_t deviation() {
    switch (between(0, 7)) {
      case 4: return between(-4, 4);
      case 5: return 1000 * between(-12, 12);
      case 6: return any<std::int16_t>();
      case 7: return any<std::int32_t>();
      default: return 0;
    }
  }
};

}  // namespace syngate::fuzz
