#include "dataplane/key_banks.hpp"

#include <fmt/core.h>

#include <bit>
#include <cstring>

#include "sys/error.hpp"
#include "sys/random.hpp"

namespace syngate::dataplane {
namespace {

using std::chrono::milliseconds;
using WallTime = std::chrono::system_clock::time_point;
using Epochs = std::chrono::duration<std::int64_t, std::ratio<SG_EPOCH_SECONDS>>;

std::int64_t epoch_at(WallTime time) {
  return std::chrono::floor<Epochs>(time.time_since_epoch()).count();
}

__u64 phase_at(WallTime time) {
  const Epochs epoch(epoch_at(time));
  const auto into = std::chrono::floor<milliseconds>(time.time_since_epoch() - epoch);
  return (static_cast<__u64>(epoch.count()) << SG_PHASE_SHIFT) +
         (static_cast<__u64>(into.count()) << SG_PHASE_SHIFT) / milliseconds(Epochs(1)).count();
}

sg_sipstate started(const SipKey& key, sg_sipstate (*start)(const sg_sipkey*)) {
  const auto words = std::bit_cast<sg_sipkey>(key);
  return start(&words);
}

}  // namespace

KeyBanks::KeyBanks(const Maps& maps) : maps_(maps) {
  set({{sys::random_value<SipKey>()}, [](std::int64_t) { return sys::random_value<SipKey>(); }},
      std::chrono::system_clock::now());
  epochs_.clear();  // The first real keys have nothing to retire.
}

void KeyBanks::set(const GateKeys& keys, WallTime now) {
  if (keys.fastopen.empty() || keys.fastopen.size() > SG_FASTOPEN_KEYS) {
    throw sys::Error("set the keys",
                     fmt::format("there must be 1 to {} Fast Open keys", SG_FASTOPEN_KEYS));
  }
  sg_keys bank{.fastopen_count = keys.fastopen.size()};
  for (std::size_t i = 0; i < keys.fastopen.size(); ++i) {
    bank.fastopen[i] = started(keys.fastopen[i], sg_sip_start);
  }

  // The two live epochs, and the next ones, so that the gate never waits for its keys.
  const std::int64_t newest = epoch_at(now + std::chrono::seconds(SG_EPOCH_LEAD_SECONDS));
  std::map<std::int64_t, EpochKeys> epochs;
  for (std::int64_t epoch = newest - 1; epochs.size() < SG_EPOCH_SLOTS; ++epoch) {
    EpochKeys& next = epochs[epoch] = {keys.handshake(epoch), std::nullopt};
    if (const auto known = epochs_.find(epoch); known != epochs_.end() && epoch <= newest) {
      const EpochKeys& before = known->second;
      next.retired = before.current == next.current ? before.retired : before.current;
    }
    const __u32 number = static_cast<__u32>(epoch) & SG_EPOCH_MASK;
    sg_epoch_keys& slot = bank.epochs[number % SG_EPOCH_SLOTS];
    slot.current = started(next.current, sg_sip_start_wide);
    if (next.retired) {
      slot.retired = started(*next.retired, sg_sip_start_wide);
      slot.retired_stamp = sg_epoch_stamp(number);
    }
  }

  sg_state& state = maps_.state();
  sg_settings& settings = state.settings;
  const __u64 offset = phase_at(now) - maps_.jiffies() * settings.phase_step;
  epochs_ = std::move(epochs);
  if (std::memcmp(&bank, &state.keys[settings.key_bank], sizeof bank) != 0) {
    const __u32 next = (settings.key_bank + 1) % SG_KEY_BANKS;
    state.keys[next] = bank;
    publish(settings.key_bank, next);
  }
  publish(settings.phase_offset, offset);
}

}  // namespace syngate::dataplane
