// Keeps the memory of finished objects for the next ones, which spares a connection the allocator.
#pragma once

#include <array>
#include <cstddef>
#include <new>
#include <utility>

namespace syngate {

/// A bounded number of blocks of one size. It lives as long as its thread.
class SpareBlocks {
 public:
  SpareBlocks() = default;
  SpareBlocks(const SpareBlocks&) = delete;
  SpareBlocks& operator=(const SpareBlocks&) = delete;
  ~SpareBlocks() { clear(); }

  /// Frees all that this thread keeps. After a peak, each block would hold a page of the heap.
  static void free_all() {
    for (SpareBlocks* spares = newest; spares != nullptr; spares = spares->older_) spares->clear();
  }

  void* take(std::size_t size) { return count_ > 0 ? blocks_[--count_] : ::operator new(size); }
  void give(void* block) {
    if (enabled && count_ < blocks_.size()) {
      blocks_[count_++] = block;
    } else {
      ::operator delete(block);
    }
  }

 private:
  void clear() {
    while (count_ > 0) ::operator delete(blocks_[--count_]);
  }

  // Reuse would hide a use after free from AddressSanitizer.
#ifdef __has_feature
  static constexpr bool enabled = !__has_feature(address_sanitizer);
#else
  static constexpr bool enabled = true;
#endif
  static inline thread_local SpareBlocks* newest = nullptr;

  std::array<void*, 256> blocks_{};
  std::size_t count_ = 0;
  SpareBlocks* older_ = std::exchange(newest, this);
};

/// A base of the final class `Self`.
template <typename Self>
class Recycled {
 public:
  static void* operator new(std::size_t size) { return spares().take(size); }
  static void operator delete(void* block) { spares().give(block); }

 private:
  friend Self;
  Recycled() = default;

  static SpareBlocks& spares() {
    thread_local SpareBlocks kept;
    return kept;
  }
};

}  // namespace syngate
