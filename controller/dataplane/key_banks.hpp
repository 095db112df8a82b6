// Writes the gate's keys and sets the clock of its cookies.
#pragma once

#include <chrono>
#include <cstdint>
#include <map>
#include <optional>

#include "dataplane/keys.hpp"
#include "dataplane/maps.hpp"

namespace syngate::dataplane {

class KeyBanks {
 public:
  /// Starts with random keys.
  explicit KeyBanks(const Maps& maps);

  void set(const GateKeys& keys, std::chrono::system_clock::time_point now);

 private:
  struct EpochKeys {
    SipKey current{};
    std::optional<SipKey> retired;
  };

  const Maps& maps_;
  std::map<std::int64_t, EpochKeys> epochs_;
};

}  // namespace syngate::dataplane
