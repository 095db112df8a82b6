// Keeps the memory of finished objects for the next ones, which spares a connection the allocator.
#pragma once

#include <array>
#include <cstddef>
#include <new>

namespace syngate {

/// A base of the final class `Self`. Each thread keeps a bounded number of blocks.
template <typename Self>
class Recycled {
 public:
  static void* operator new(std::size_t size) {
    Spares& kept = spares();
    return kept.count > 0 ? kept.blocks[--kept.count] : ::operator new(size);
  }
  static void operator delete(void* block) {
    Spares& kept = spares();
    if (enabled && kept.count < kept.blocks.size()) {
      kept.blocks[kept.count++] = block;
    } else {
      ::operator delete(block);
    }
  }

 private:
  friend Self;
  Recycled() = default;

  // Reuse would hide a use after free from AddressSanitizer.
#ifdef __has_feature
  static constexpr bool enabled = !__has_feature(address_sanitizer);
#else
  static constexpr bool enabled = true;
#endif

  struct Spares {
    ~Spares() {
      while (count > 0) ::operator delete(blocks[--count]);
    }
    std::array<void*, 256> blocks{};
    std::size_t count = 0;
  };
  static Spares& spares() {
    thread_local Spares kept;
    return kept;
  }
};

}  // namespace syngate
