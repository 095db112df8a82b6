// Whole frames in and out of one queue, in batches.
#pragma once

#include <atomic>
#include <cstdint>
#include <vector>

#include "syngate/stream.hpp"
#include "xsk/backlog.hpp"
#include "xsk/rings.hpp"

namespace syngate::xsk {

/// For one thread, except where a function says otherwise.
class Socket {
 public:
  static constexpr std::uint32_t rx_batch = 256;

  Socket(const sys::Link& link, unsigned queue, const Binding& plan);

  [[nodiscard]] int fd() const { return rings_.fd(); }
  [[nodiscard]] bool zero_copy() const { return rings_.zero_copy(); }
  /// The longest frame that can be received, with its admission.
  [[nodiscard]] std::uint32_t largest_frame() const { return rings_.largest_frame(); }

  /// Calls `take` for each waiting frame, whose bytes last for that call. Returns the number of
  /// chunks used: if that is rx_batch, more may wait.
  template <typename Take>
  std::uint32_t receive(Take&& take);

  /// Room for a frame of `size` bytes. Empty while the ring is full.
  MutableBytes frame(std::size_t size);
  /// Queues the first `length` bytes of the last frame().
  void send(std::size_t length);

  /// Has the kernel send what is queued.
  Backlog flush();
  /// How many chunks the device has given back after sending.
  [[nodiscard]] std::uint64_t completed() const { return completed_; }

  /// Chunks that were queued for sending and have not come back.
  std::size_t outstanding() {
    reclaim();
    return tx_room_ - free_chunks_.size();
  }

  struct Drops {
    std::uint64_t rx_ring_full = 0;
    std::uint64_t rx_other = 0;
    std::uint64_t rx_no_buffer = 0;  ///< Attempts, not frames.
    std::uint64_t tx = 0;

    void add(const Drops& more) {
      rx_ring_full += more.rx_ring_full;
      rx_other += more.rx_other;
      rx_no_buffer += more.rx_no_buffer;
      tx += more.tx;
    }
  };
  /// Safe from any thread.
  [[nodiscard]] Drops drops() const;

 private:
  static constexpr std::uint32_t continued = 1;  // XDP_PKT_CONTD

  /// Adds a chunk to a frame of several. Returns the frame once it is whole.
  Bytes assemble(Bytes chunk, bool last);
  void recycle(std::uint32_t first, std::uint32_t count);
  void refill();
  void queue_chunk(std::size_t length, std::uint32_t options);
  void reclaim();
  Backlog kick();
  [[nodiscard]] bool driver_lags() const;

  Rings rings_;
  std::uint32_t tx_room_;  ///< How many chunks may be outstanding.
  std::vector<std::uint64_t> spare_rx_chunks_;
  std::uint32_t until_calm_ = 0;
  /// For sending. A stack, so the next is warm in the cache.
  std::vector<std::uint64_t> free_chunks_;
  std::uint32_t unsubmitted_ = 0;
  std::uint64_t completed_ = 0;
  Backlog backlog_ = Backlog::none;
  std::vector<std::uint8_t> large_out_;
  bool staged_ = false;  ///< The last frame() lies in large_out_.
  std::vector<std::uint8_t> large_in_;
  std::size_t assembled_ = 0;
  std::atomic<std::uint64_t> rx_oversized_{0};
  std::atomic<std::uint64_t> tx_dropped_{0};
};

template <typename Take>
std::uint32_t Socket::receive(Take&& take) {
  std::uint32_t first = 0;
  // The ring's cached end may be short of its true one, so look twice.
  std::uint32_t count = xsk_ring_cons__peek(&rings_.rx, rx_batch, &first);
  if (count == 0) return 0;
  std::uint32_t next = 0;
  count += xsk_ring_cons__peek(&rings_.rx, rx_batch - count, &next);

  for (std::uint32_t i = 0; i < count; ++i) {
    const xdp_desc& chunk = *xsk_ring_cons__rx_desc(&rings_.rx, first + i);
    if (i + 1 < count) {
      __builtin_prefetch(rings_.at(xsk_ring_cons__rx_desc(&rings_.rx, first + i + 1)->addr));
    }
    Bytes frame(rings_.at(chunk.addr), chunk.len);
    const bool last = (chunk.options & continued) == 0;
    if (!last || assembled_ > 0) [[unlikely]] {
      frame = assemble(frame, last);
      if (frame.empty()) continue;
    }
    take(frame);
  }
  recycle(first, count);
  return count;
}

}  // namespace syngate::xsk
