// The ring by which workers hand frames to one worker: many writers, one reader, no lock.
#pragma once

#include <array>
#include <atomic>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <memory>

#include "syngate/stream.hpp"

namespace syngate::runtime {

/// A frame takes a run of cells. A writer claims its run by moving the tail, copies the frame, and
/// then publishes its length. A run that passes the last cell goes on into spare room behind it.
class FrameRing {
 public:
  static constexpr std::size_t cell_size = 256;
  static constexpr std::size_t cells = 16'384;
  static constexpr std::size_t largest_frame = 65'536 + cell_size;

  /// From any thread. False if there is no room. `tag` travels with the frame.
  bool push(Bytes frame, std::uint8_t tag = 0) {
    if (frame.empty() || frame.size() > largest_frame) return false;
    std::uint64_t first = 0;
    do {
      // The head is read first, so that it cannot have passed the tail.
      const auto head = head_.load(std::memory_order_acquire);
      first = tail_.load(std::memory_order_relaxed);
      if (first + cells_for(frame.size()) - head > cells) return false;
    } while (!tail_.compare_exchange_weak(first, first + cells_for(frame.size()),
                                          std::memory_order_relaxed));
    std::memcpy(&bytes_[first % cells * cell_size], frame.data(), frame.size());
    lengths_[first % cells].store(static_cast<std::uint32_t>(frame.size() << 8 | tag),
                                  std::memory_order_release);
    return true;
  }

  /// From the reader. Calls `take` for up to `most` frames and their tags, and returns their
  /// number.
  template <typename Take>
  std::size_t drain(std::size_t most, Take&& take) {
    std::uint64_t head = head_.load(std::memory_order_relaxed);
    std::size_t count = 0;
    for (; count < most; ++count) {
      auto& published = lengths_[head % cells];
      const std::uint32_t word = published.load(std::memory_order_acquire);
      const std::uint32_t length = word >> 8;
      if (length == 0) break;
      take(Bytes(&bytes_[head % cells * cell_size], length), static_cast<std::uint8_t>(word));
      published.store(0, std::memory_order_relaxed);
      head += cells_for(length);
    }
    if (count > 0) head_.store(head, std::memory_order_release);
    return count;
  }

 private:
  static constexpr std::size_t cells_for(std::size_t size) { return (size - 1) / cell_size + 1; }

  /// Left untouched, so that a ring that is never used takes no memory.
  std::unique_ptr<std::uint8_t[]> bytes_ =
      std::make_unique_for_overwrite<std::uint8_t[]>(cells * cell_size + largest_frame);
  std::array<std::atomic<std::uint32_t>, cells> lengths_{};
  alignas(64) std::atomic<std::uint64_t> tail_{0};
  alignas(64) std::atomic<std::uint64_t> head_{0};
};

}  // namespace syngate::runtime
