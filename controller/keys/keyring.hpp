// The secret, and the Fast Open keys that are live at a given time. It reads no clock.
#pragma once

#include <chrono>
#include <optional>
#include <string>
#include <vector>

#include "config/config.hpp"
#include "keys/state.hpp"

namespace syngate::keys {

struct FastOpenKeys {
  /// The first issues cookies and all accept them. A third is there only while a replaced secret
  /// file's cookies are still valid.
  std::vector<Key> live;
  std::optional<WallTime> next_rotation;  ///< None while `key set` holds.
};

/// A function that throws has changed nothing, in memory or on disk.
class Keyring {
 public:
  /// Loads the stored state, or makes and stores a secret. A damaged file is an error.
  Keyring(config::KeySettings settings, const std::string& state_dir, WallTime now);

  /// Takes a reloaded file's settings. Valid cookies stay valid.
  void configure(const config::KeySettings& settings, WallTime now);
  /// Follows the secret file. While that is missing or wrong, the last secret stays.
  void refresh(WallTime now);
  /// Fixes the Fast Open keys until rotate().
  void set(const std::vector<Key>& keys);
  /// Starts a new epoch now. With a secret file it can only end set().
  void rotate(WallTime now);

  [[nodiscard]] FastOpenKeys fastopen(WallTime now) const;
  [[nodiscard]] const Secret& secret() const { return secret_; }
  [[nodiscard]] bool shared() const { return !settings_.secret_file.empty(); }
  /// Why the secret file cannot be used now. Empty when it can.
  [[nodiscard]] const std::string& complaint() const { return complaint_; }

 private:
  [[nodiscard]] std::int64_t epoch_at(WallTime time) const;
  [[nodiscard]] WallTime start_of(std::int64_t epoch) const;
  void store(const State& state);
  /// Switches to `secret` and `settings`, and keeps accepting the keys that were live.
  void change_over(const Secret& secret, const config::KeySettings& settings, WallTime now);
  /// The secret that `settings` name. Makes and stores this node's own if it is needed.
  Secret secret_for(const config::KeySettings& settings, WallTime now);

  config::KeySettings settings_;
  std::string path_;
  State state_;
  Secret secret_{};
  std::string complaint_;
};

}  // namespace syngate::keys
