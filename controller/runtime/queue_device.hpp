// Where one worker's frames come from and go: its AF_XDP queue, and the other workers.
#pragma once

#include <vector>

#include "engine/engine.hpp"
#include "runtime/counters.hpp"
#include "runtime/event_loop.hpp"
#include "runtime/frame_ring.hpp"
#include "xsk/socket.hpp"

namespace syngate::runtime {

class QueueDevice final : public engine::Device {
 public:
  QueueDevice(const sys::Link& link, unsigned queue, bool zero_copy_wanted, EventLoop& loop,
              Counters& counters);

  /// `all` is indexed by worker.
  void introduce(std::vector<QueueDevice*> all) { all_ = std::move(all); }
  void set_mtu(std::size_t mtu) { frame_size_ = mtu + xsk::link_overhead; }
  [[nodiscard]] const xsk::Socket& socket() const { return socket_; }
  xsk::Socket& socket() { return socket_; }

  enum class Intake : std::uint8_t { none, all, more_waiting };
  /// Gives the engine a batch from the queue and a batch from the other workers.
  Intake deliver(engine::Engine& engine, Instant now);

  struct Outflow {
    xsk::Socket::Backlog backlog;
    bool refused;     ///< frame() has had no room since the last flush.
    bool progressed;  ///< The device has finished with some frames since the last flush.
  };
  /// Sends what is queued, and wakes the workers that were handed a frame.
  Outflow flush();

  MutableBytes frame() override;
  void send(std::size_t length) override;
  bool hand_over(engine::WorkerId owner, Bytes frame) override;

 private:
  FrameRing inbox_;
  xsk::Socket socket_;
  EventLoop& loop_;
  Counters& counters_;
  std::vector<QueueDevice*> all_;
  std::vector<QueueDevice*> to_wake_;
  std::size_t frame_size_ = 0;
  std::uint64_t completed_ = 0;
  bool refused_ = false;
};

}  // namespace syngate::runtime
