// One worker's receive ring, into which the gate copies the frames that AF_XDP cannot carry.
#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>

#include "syngate/stream.hpp"
#include "sys/fd.hpp"

struct ring_buffer;

namespace syngate::dataplane {

class GateRing {
 public:
  /// Replaces the ring at `place` in the map `rings`. `bytes` is a power of two.
  /// Throws sys::Error.
  GateRing(int rings, std::uint32_t place, std::uint32_t bytes);
  GateRing(const GateRing&) = delete;
  GateRing& operator=(const GateRing&) = delete;

  /// Gets input when a frame arrives in the empty ring.
  [[nodiscard]] int fd() const { return map_.get(); }

  /// Calls `take` for up to `most` frames, each behind its admission, and returns their number.
  std::size_t receive(std::size_t most, const std::function<void(Bytes)>& take);
  /// During that call, the number of the interface by which the frame came.
  [[nodiscard]] std::uint8_t interface() const { return interface_; }

 private:
  sys::Fd map_;
  std::unique_ptr<ring_buffer, void (*)(ring_buffer*)> reader_;
  const std::function<void(Bytes)>* take_ = nullptr;
  std::size_t budget_ = 0;
  std::uint8_t interface_ = 0;
};

}  // namespace syngate::dataplane
