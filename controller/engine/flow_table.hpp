// A hash table of objects that know their flow. It owns none of them and allocates only to resize.
#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <cstdint>
#include <cstring>
#include <utility>
#include <vector>

#include "engine/prefetch.hpp"
#include "syngate/address.hpp"

namespace syngate::engine {

/// Keyed, so that peers cannot choose flows that share a bucket.
struct FlowHash {
  std::array<std::uint64_t, 6> key;

  std::size_t operator()(const Flow& flow) const {
    std::array<std::uint64_t, 4> words{};
    std::memcpy(words.data(), flow.local.address.bytes.data(), 16);
    std::memcpy(&words[2], flow.remote.address.bytes.data(), 16);
    const std::uint64_t addresses =
        mix(words[0] ^ key[0], words[1] ^ key[1]) ^ mix(words[2] ^ key[2], words[3] ^ key[3]);
    return mix(addresses ^ key[4],
               (std::uint64_t{flow.local.port} << 16 | flow.remote.port) ^ key[5]);
  }

  static std::uint64_t mix(std::uint64_t a, std::uint64_t b) {
    const auto product = static_cast<__uint128_t>(a) * b;
    return static_cast<std::uint64_t>(product) ^ static_cast<std::uint64_t>(product >> 64);
  }
};

/// Open addressing with the hash beside the pointer, at most half full: looking for a flow that
/// is not there, as every new connection does, reads one cache line.
template <typename T>
class FlowTable {
 public:
  explicit FlowTable(const FlowHash& hash) : hash_(hash) {}

  [[nodiscard]] T* find(const Flow& flow) const {
    const auto hash = hash_(flow);
    for (auto at = wrap(hash); slots_[at].item != nullptr; at = wrap(at + 1)) {
      if (slots_[at].hash != hash) continue;
      prefetch_whole(*slots_[at].item);
      if (slots_[at].item->flow() == flow) return slots_[at].item;
    }
    return nullptr;
  }
  void prefetch(const Flow& flow) const { __builtin_prefetch(&slots_[wrap(hash_(flow))]); }

  void insert(T& item) {
    if (2 * ++size_ > slots_.size()) resize(2 * slots_.size());
    place({hash_(item.flow()), &item});
  }

  void erase(const T& item) {
    auto hole = wrap(hash_(item.flow()));
    while (slots_[hole].item != &item) hole = wrap(hole + 1);
    // Backward-shift deletion: later entries fill the hole, but none moves before its hashed slot.
    for (auto at = wrap(hole + 1); slots_[at].item != nullptr; at = wrap(at + 1)) {
      if (wrap(at - slots_[at].hash) < wrap(at - hole)) continue;
      slots_[hole] = slots_[at];
      hole = at;
    }
    slots_[hole] = {};
    --size_;
  }

  /// Leaves it between an eighth and a quarter full, if it was emptier.
  void shrink() {
    const auto enough = std::bit_ceil(std::max(4 * size_, least_slots));
    if (enough < slots_.size()) resize(enough);
  }

 private:
  static constexpr std::size_t least_slots = 64;

  struct Slot {
    std::size_t hash = 0;
    T* item = nullptr;
  };

  [[nodiscard]] std::size_t wrap(std::size_t index) const { return index & (slots_.size() - 1); }
  void place(const Slot& slot) {
    auto at = wrap(slot.hash);
    while (slots_[at].item != nullptr) at = wrap(at + 1);
    slots_[at] = slot;
  }
  void resize(std::size_t count) {
    for (const Slot& slot : std::exchange(slots_, std::vector<Slot>(count))) {
      if (slot.item != nullptr) place(slot);
    }
  }

  FlowHash hash_;
  std::vector<Slot> slots_ = std::vector<Slot>(least_slots);
  std::size_t size_ = 0;
};

}  // namespace syngate::engine
