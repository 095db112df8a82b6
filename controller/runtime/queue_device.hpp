// Where one worker's frames come from and go: the gate, the devices and the other workers.
#pragma once

#include <memory>
#include <mutex>
#include <optional>
#include <vector>

#include "dataplane/dataplane.hpp"
#include "engine/engine.hpp"
#include "runtime/counters.hpp"
#include "runtime/egress_table.hpp"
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

/// On an interface with AF_XDP it uses that both ways, and the gate's ring takes only what that
/// cannot. Without, it receives by the ring and sends by a packet socket.
class QueueDevice final : public engine::Device {
 public:
  static constexpr std::uint32_t main_ring_bytes = 8 << 20;
  static constexpr std::uint32_t spare_ring_bytes = 512 << 10;

  QueueDevice(dataplane::Dataplane& gate, const EgressTable& egresses, std::size_t interfaces,
              engine::WorkerId worker, EventLoop& loop, Counters& counters);

  /// Opens or closes AF_XDP, which loses the frames in its rings, and says if it is zero-copy.
  /// After a thrown sys::Error it has none. Call it for each interface before any frame is moved.
  bool bind(dataplane::InterfaceId id, const std::optional<SocketPlan>& plan);
  /// Has the gate use the ring for an interface, and gives the engine what its socket still holds.
  void empty_socket(dataplane::InterfaceId id, engine::Engine& engine, Instant now);
  /// `all` is indexed by worker.
  void introduce(std::vector<QueueDevice*> all) { all_ = std::move(all); }

  enum class Intake : std::uint8_t { none, all, more_waiting };
  /// Gives the engine a batch from each source.
  Intake deliver(engine::Engine& engine, Instant now);
  /// Must come before each sleep. False if a frame has arrived that would not end it.
  [[nodiscard]] bool prepare_to_sleep() { return ring_->arm(); }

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

  void select(wire::DeviceId device) override { selected_ = device; }
  [[nodiscard]] wire::DeviceId arrival() const override { return arrival_; }
  MutableBytes frame() override;
  void send(std::size_t length) override;
  [[nodiscard]] bool takes_large_frames() const override;
  void send_large(const wire::LargeFrame& frame) override;
  bool hand_over(engine::WorkerId owner, Bytes frame) override;

 private:
  /// Each interface has its own, so that one which is full holds up no other.
  struct Port {
    std::unique_ptr<xsk::Socket> socket;
    xsk::Socket* sender = nullptr;  ///< The same, unless its queue cannot send.
    xsk::PacketSocket packets;
    /// Set for a while after a large frame, which frames from AF_XDP would overtake in the
    /// queueing discipline.
    std::optional<Instant> packets_until;

    /// Null while frames leave by the packet socket.
    [[nodiscard]] xsk::Socket* xdp() const { return packets_until ? nullptr : sender; }
  };

  [[nodiscard]] std::size_t selected_port() const {
    return std::min<std::size_t>(selected_, ports_.size() - 1);
  }
  void replace_socket(Port& port, std::unique_ptr<xsk::Socket> next);
  /// Returns the ring that a larger one has replaced, if any.
  std::unique_ptr<dataplane::GateRing> size_ring(std::uint32_t bytes);

  FrameRing inbox_;
  dataplane::Dataplane& gate_;
  const EgressTable& egresses_;
  engine::WorkerId worker_;
  EventLoop& loop_;
  Counters& counters_;
  std::unique_ptr<dataplane::GateRing> ring_;
  std::uint32_t ring_bytes_ = 0;
  std::vector<Port> ports_;          ///< By interface, and a last one for all other devices.
  mutable std::mutex socket_mutex_;  ///< Between drops() and the replacing of a socket.
  xsk::Socket::Drops earlier_drops_;
  std::vector<QueueDevice*> all_;
  std::vector<QueueDevice*> to_wake_;
  std::vector<std::uint8_t> discarded_;  ///< Room for frames whose device is down.
  wire::DeviceId selected_ = 0;
  dataplane::InterfaceId arrival_ = 0;
  std::uint64_t completed_ = 0;
  bool refused_ = false;
};

}  // namespace syngate::runtime
