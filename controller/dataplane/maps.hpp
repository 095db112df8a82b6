// The loaded gate's maps, typed, and its clock.
#pragma once

#include <atomic>
#include <chrono>
#include <cstdint>
#include <map>
#include <mutex>
#include <span>

#include "dataplane/counters.hpp"
#include "dataplane/object.hpp"
#include "dataplane/shared_table.hpp"
#include "syngate/abi/state.h"

namespace syngate::dataplane {

class Maps {
 public:
  /// Sets up the state of a gate that is loaded and not yet attached.
  explicit Maps(const BpfObject& gate);

  [[nodiscard]] int fd(const char* name) const { return gate_.map(name); }
  [[nodiscard]] sg_state& state() const { return state_.as<sg_state>()[0]; }
  [[nodiscard]] std::span<sg_uto_policy> uto() const { return uto_.as<sg_uto_policy>(); }
  [[nodiscard]] SharedTable endpoints() const { return {state().endpoints, {}}; }
  [[nodiscard]] SharedTable flows() const {
    return {flows_.as<sg_bucket>(), census_.as<std::uint8_t>()};
  }

  [[nodiscard]] __u64 jiffies() const;
  /// Rounded up.
  [[nodiscard]] std::uint32_t to_jiffies(std::chrono::milliseconds time) const;

  /// `slot` is a service's id or SG_NO_SERVICE.
  [[nodiscard]] Counters counters(std::uint32_t slot) const;
  void clear_counters(std::uint32_t slot) const;
  /// counters() adds these until the slot is cleared.
  void carry_counters(std::uint32_t slot, const Counters& earlier) const;
  [[nodiscard]] std::uint32_t pending(std::uint32_t service) const;

  /// Whether a Trace exists.
  std::atomic_flag traced;

 private:
  const BpfObject& gate_;
  MappedMemory state_;
  MappedMemory uto_;
  MappedMemory flows_;
  MappedMemory census_;
  std::size_t cpus_;
  mutable std::mutex carried_mutex_;
  mutable std::map<std::uint32_t, Counters> carried_;
};

/// The kernel's HZ.
std::uint32_t jiffies_per_second();

/// The time over which `auto` counts SYNs.
inline constexpr std::chrono::milliseconds syn_window{100};

}  // namespace syngate::dataplane
