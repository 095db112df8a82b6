// What the key file in the state folder holds.
#pragma once

#include <chrono>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "keys/key.hpp"

namespace syngate::keys {

using WallTime = std::chrono::sys_seconds;

struct State {
  /// This node's own secret. A fleet's is never copied here.
  std::optional<Secret> secret;
  /// With its own secret, a node's epoch `first_epoch` began at `origin`.
  WallTime origin;
  std::int64_t first_epoch = 0;
  /// From `key set`. While there are any, they are the Fast Open keys.
  std::vector<Key> fixed;
  /// The keys that were live when the secret or the schedule last changed, and when that was.
  std::vector<Key> carried;
  WallTime changed;

  friend bool operator==(const State&, const State&) = default;
};

std::string serialize(const State& state);
/// Throws config::Error with the cause.
State parse_state(std::string_view bytes);

}  // namespace syngate::keys
