#include "keys/keyring.hpp"

#include <algorithm>

#include "sys/error.hpp"
#include "sys/file.hpp"
#include "sys/log.hpp"
#include "sys/random.hpp"

namespace syngate::keys {
namespace {

using sys::LogLevel;

/// A fleet accepts the next key this long before it is due, for the nodes whose clocks are ahead.
constexpr std::chrono::seconds longest_lead{60};

State load_state(const std::string& path) {
  const auto bytes = sys::read_file(path, 4096);
  try {
    return bytes ? parse_state(*bytes) : State{};
  } catch (const config::Error& error) {
    throw sys::Error("use the damaged key file " + path, error.what(),
                     "Restore it, or remove it to start with new keys.");
  }
}

}  // namespace

Keyring::Keyring(config::KeySettings settings, const std::string& state_dir, WallTime now)
    : settings_(std::move(settings)), path_(state_dir + "/keys"), state_(load_state(path_)) {
  secret_ = secret_for(settings_, now);
}

Secret Keyring::secret_for(const config::KeySettings& settings, WallTime now) {
  if (!settings.secret_file.empty()) return load_secret(settings.secret_file);
  if (!state_.secret) {
    State next = state_;
    next.secret = sys::random_value<Secret>();
    next.origin = now;
    store(next);
  }
  return *state_.secret;
}

void Keyring::store(const State& state) {
  sys::write_file(path_, serialize(state));
  state_ = state;
}

void Keyring::change_over(const Secret& secret, const config::KeySettings& settings, WallTime now) {
  state_.carried = fastopen(now).live;
  state_.changed = now;
  secret_ = secret;
  settings_ = settings;
  try {
    store(state_);
  } catch (const sys::Error& error) {
    // The fleet moves on whatever this disk holds.
    sys::log(LogLevel::warning, "{} A restart will forget the earlier keys.", error.what());
  }
}

void Keyring::configure(const config::KeySettings& settings, WallTime now) {
  const Secret secret = secret_for(settings, now);
  if (secret != secret_ || settings.rotate != settings_.rotate) change_over(secret, settings, now);
  settings_ = settings;
  complaint_.clear();
}

void Keyring::refresh(WallTime now) {
  if (!shared()) return;
  try {
    const Secret secret = load_secret(settings_.secret_file);
    complaint_.clear();
    if (secret == secret_) return;
    change_over(secret, settings_, now);
    sys::log(LogLevel::info, "{} has a new secret, with the fingerprint {}", settings_.secret_file,
             fingerprint(secret_));
  } catch (const config::Error& error) {
    if (complaint_ == error.what()) return;
    complaint_ = error.what();
    sys::log(LogLevel::warning, "{}; the last secret stays in use", complaint_);
  }
}

void Keyring::set(const std::vector<Key>& keys) {
  State next = state_;
  next.fixed = keys;
  store(next);
}

void Keyring::rotate(WallTime now) {
  if (shared() && state_.fixed.empty()) {
    throw sys::Error("rotate this node's key alone",
                     "every node derives its keys from " + settings_.secret_file,
                     "Replace that file on every node instead; each takes it within a second and "
                     "keeps valid cookies valid.");
  }
  State next = state_;
  next.carried = {fastopen(now).live.front()};
  next.changed = now;
  next.fixed.clear();
  if (!shared()) {
    // Past every epoch in use so far, also if the clock was set back.
    next.first_epoch = std::max(epoch_at(now), state_.first_epoch) + 1;
    next.origin = now;
  }
  store(next);
}

std::int64_t Keyring::epoch_at(WallTime time) const {
  const std::int64_t elapsed = (time - (shared() ? WallTime{} : state_.origin)).count();
  const std::int64_t period = settings_.rotate.count();
  return (shared() ? 0 : state_.first_epoch) + elapsed / period - (elapsed % period < 0 ? 1 : 0);
}

WallTime Keyring::start_of(std::int64_t epoch) const {
  return shared() ? WallTime(epoch * settings_.rotate)
                  : state_.origin + (epoch - state_.first_epoch) * settings_.rotate;
}

FastOpenKeys Keyring::fastopen(WallTime now) const {
  if (!state_.fixed.empty()) return {state_.fixed, std::nullopt};
  const std::int64_t epoch = epoch_at(now);
  const WallTime end = start_of(epoch + 1);
  const bool leading = shared() && end - now <= std::min(longest_lead, settings_.rotate / 2);
  const std::int64_t epochs_since_change = epoch - epoch_at(state_.changed);

  // In the order of how recently each may have issued a cookie.
  std::vector<Key> live;
  const auto add = [&](const Key& key) {
    if (live.size() < (shared() ? 3 : 2) && std::ranges::count(live, key) == 0) live.push_back(key);
  };
  add(derive(secret_, "fastopen", epoch));
  if (leading) add(derive(secret_, "fastopen", epoch + 1));
  if (epochs_since_change == 0) std::ranges::for_each(state_.carried, add);
  if (!leading) add(derive(secret_, "fastopen", epoch - 1));
  if (!leading && epochs_since_change == 1 && !state_.carried.empty()) add(state_.carried.front());
  return {live, end};
}

}  // namespace syngate::keys
