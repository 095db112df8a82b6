// The writer's side of a bucketed table in abi/flow.h. Any number of threads may use one, with no
// lock and no system call, while the gate reads it.
#pragma once

#include <atomic>
#include <cstdint>
#include <span>

#include "syngate/abi/flow.h"

namespace syngate::dataplane {

/// One store, which the gate sees whole and after all earlier ones.
template <typename Word, typename Value>
void publish(Word& word, Value value) {
  std::atomic_ref(word).store(static_cast<Word>(value), std::memory_order_release);
}

template <typename Word>
Word observe(Word& word) {
  return std::atomic_ref(word).load(std::memory_order_acquire);
}

class SharedTable {
 public:
  /// The number of buckets is a power of two. `census` may be empty.
  SharedTable(std::span<sg_bucket> buckets, std::span<std::uint8_t> census)
      : buckets_(buckets), census_(census) {}

  /// An entry of a hash. Only the thread that added it may change or remove it.
  struct Entry {
    __u64* word = nullptr;
    std::uint32_t probe = 0;
    std::uint16_t value = 0;

    explicit operator bool() const { return word != nullptr; }
  };

  /// The first entry of `hash` that `wanted` accepts.
  template <typename Predicate>
  [[nodiscard]] Entry find(__u64 hash, Predicate wanted) const {
    for (std::uint32_t probe = 0; probe < SG_MAX_PROBES; ++probe) {
      sg_bucket& place = bucket(hash, probe);
      for (__u64& word : place.entries) {
        const __u64 seen = std::atomic_ref(word).load();
        const Entry entry{&word, probe, static_cast<std::uint16_t>(seen)};
        if (sg_entry_matches(seen, hash) != 0 && seen != 0 && wanted(entry)) return entry;
      }
      if (std::atomic_ref(place.passed).load() == 0) break;
    }
    return {};
  }
  [[nodiscard]] Entry find(__u64 hash) const {
    return find(hash, [](const Entry&) { return true; });
  }

  /// Adds an entry, even beside another of the same hash. Empty if there is no room.
  Entry add(__u64 hash, std::uint16_t value);
  static void change(__u64 hash, const Entry& entry, std::uint16_t value);
  void remove(__u64 hash, const Entry& entry);
  /// Counts by reading the whole table.
  [[nodiscard]] std::size_t size() const;

 private:
  [[nodiscard]] sg_bucket& bucket(__u64 hash, std::uint32_t probe) const {
    return buckets_[(hash + probe) & (buckets_.size() - 1)];
  }
  void unmark_path(__u64 hash, std::uint32_t probes);

  std::span<sg_bucket> buckets_;
  std::span<std::uint8_t> census_;
};

}  // namespace syngate::dataplane
