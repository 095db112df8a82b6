// Where one worker's frames come from and go: the gate, the interface and the other workers.
#pragma once

#include <memory>
#include <mutex>
#include <optional>
#include <vector>

#include "dataplane/dataplane.hpp"
#include "engine/engine.hpp"
#include "runtime/counters.hpp"
#include "runtime/event_loop.hpp"
#include "runtime/frame_ring.hpp"
#include "xsk/packet_socket.hpp"
#include "xsk/socket.hpp"

namespace syngate::runtime {

/// How the workers bind AF_XDP to an interface.
struct SocketPlan {
  sys::Link link;
  xsk::Binding binding;
};

/// With AF_XDP it uses that both ways, and the gate's ring takes only what that cannot. Without, it
/// receives by the ring and sends by a packet socket.
class QueueDevice final : public engine::Device {
 public:
  static constexpr std::uint32_t main_ring_bytes = 8 << 20;
  static constexpr std::uint32_t spare_ring_bytes = 512 << 10;

  QueueDevice(dataplane::Dataplane& gate, int interface, engine::WorkerId worker, EventLoop& loop,
              Counters& counters);

  /// Opens or closes AF_XDP, which loses the frames in its rings. After a thrown sys::Error it has
  /// none. Call it before any frame is moved.
  void bind(const std::optional<SocketPlan>& plan);
  /// `all` is indexed by worker.
  void introduce(std::vector<QueueDevice*> all) { all_ = std::move(all); }
  void set_mtu(std::size_t mtu) { frame_size_ = mtu + xsk::link_overhead; }
  /// Null without AF_XDP.
  [[nodiscard]] const xsk::Socket* socket() const { return socket_.get(); }

  enum class Intake : std::uint8_t { none, all, more_waiting };
  /// Gives the engine a batch from each source.
  Intake deliver(engine::Engine& engine, Instant now);

  struct Outflow {
    xsk::Backlog backlog;
    bool refused;     ///< frame() has had no room since the last flush.
    bool progressed;  ///< The device has finished with some frames since the last flush.
  };
  /// Sends what is queued, and wakes the workers that were handed a frame.
  Outflow flush();
  /// Chunks or frames that were queued for sending and have not left.
  std::size_t outstanding();
  /// Safe from any thread.
  [[nodiscard]] xsk::Socket::Drops drops() const;

  MutableBytes frame() override;
  void send(std::size_t length) override;
  bool hand_over(engine::WorkerId owner, Bytes frame) override;

 private:
  void replace_socket(std::unique_ptr<xsk::Socket> next);
  void size_ring(std::uint32_t bytes);

  FrameRing inbox_;
  dataplane::Dataplane& gate_;
  int interface_;
  engine::WorkerId worker_;
  EventLoop& loop_;
  Counters& counters_;
  std::unique_ptr<dataplane::GateRing> ring_;
  std::uint32_t ring_bytes_ = 0;
  xsk::PacketSocket packets_;
  mutable std::mutex socket_mutex_;  ///< Between drops() and the replacing of the socket.
  std::unique_ptr<xsk::Socket> socket_;
  xsk::Socket* sender_ = nullptr;  ///< The same, unless its queue cannot send.
  xsk::Socket::Drops earlier_drops_;
  std::vector<QueueDevice*> all_;
  std::vector<QueueDevice*> to_wake_;
  std::size_t frame_size_ = 0;
  std::uint64_t completed_ = 0;
  bool refused_ = false;
};

}  // namespace syngate::runtime
