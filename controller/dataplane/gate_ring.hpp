// One worker's receive ring, into which the gate copies the frames that AF_XDP cannot carry.
//
// The kernel interrupts its own CPU to wake a reader that has caught up, even one that is awake.
// libbpf's reader always catches up, so this one is written here: until arm(), it reports a
// position just behind its true one.
#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>

#include "dataplane/object.hpp"
#include "syngate/stream.hpp"
#include "sys/fd.hpp"

namespace syngate::dataplane {

class GateRing {
 public:
  /// receive() stops once it has reached either.
  struct Batch {
    std::size_t frames = SIZE_MAX;
    std::size_t bytes = SIZE_MAX;
  };

  /// Replaces the ring at `place` in the map `rings`. `bytes` is a power of two.
  /// Throws sys::Error.
  GateRing(int rings, std::uint32_t place, std::uint32_t bytes);

  /// Signals the first frame after arm() to an edge-triggered epoll.
  [[nodiscard]] int fd() const { return map_.get(); }
  /// Asks for that signal, until the next receive(). False if a frame is waiting already.
  [[nodiscard]] bool arm();

  /// Calls `take` for each frame, behind its admission, and returns their number.
  std::size_t receive(const Batch& most, const std::function<void(Bytes)>& take);
  /// During that call, the number of the interface by which the frame came.
  [[nodiscard]] std::uint8_t interface() const { return interface_; }
  [[nodiscard]] bool has_frame() const;

 private:
  [[nodiscard]] std::uint8_t* next_record() const;

  sys::Fd map_;
  MappedMemory consumer_;
  MappedMemory producer_;  ///< Its page, then the records twice over, so that none wraps.
  std::span<std::uint8_t> records_;
  std::uint64_t position_ = 0;
  std::uint8_t interface_ = 0;
};

}  // namespace syngate::dataplane
