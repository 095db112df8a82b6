// A set of counters that one thread writes and any thread reads.
#pragma once

#include <array>
#include <atomic>
#include <cstddef>
#include <cstdint>
#include <string_view>

namespace syngate {

struct CounterInfo {
  std::string_view name;
  std::string_view help;
};

/// Expanders for a list of X(name, "help") entries.
#define SYNGATE_COUNTER_ID(name, help) name,
#define SYNGATE_COUNTER_INFO(name, help) ::syngate::CounterInfo{#name, help},

template <typename Id, std::size_t Size>
class CounterSet {
 public:
  void add(Id id, std::uint64_t amount = 1) {
    cells_[static_cast<std::size_t>(id)].store((*this)[id] + amount, std::memory_order_relaxed);
  }
  std::uint64_t operator[](Id id) const {
    return cells_[static_cast<std::size_t>(id)].load(std::memory_order_relaxed);
  }

 private:
  std::array<std::atomic<std::uint64_t>, Size> cells_{};
};

}  // namespace syngate
