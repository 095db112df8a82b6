#include "runtime/queue_device.hpp"

#include <algorithm>
#include <thread>
#include <utility>

namespace syngate::runtime {
namespace {

/// Merged segments are passed on while they are still in the cache.
constexpr std::size_t batch_bytes = 512 << 10;

}  // namespace

QueueDevice::QueueDevice(dataplane::Dataplane& gate, const EgressTable& egresses,
                         std::size_t interfaces, engine::WorkerId worker, EventLoop& loop,
                         Counters& counters)
    : gate_(gate),
      egresses_(egresses),
      worker_(worker),
      loop_(loop),
      counters_(counters),
      ports_(interfaces + 1) {}

bool QueueDevice::bind(dataplane::InterfaceId id, const std::optional<SocketPlan>& plan) {
  Port& port = ports_[id];
  port.sender = nullptr;
  replace_socket(port, nullptr);
  size_ring(plan ? spare_ring_bytes : main_ring_bytes);
  if (!plan || worker_ >= plan->link.queues) return false;
  auto socket = std::make_unique<xsk::Socket>(plan->link, worker_, plan->binding);
  loop_.wake_on(socket->fd());
  gate_.set_socket_limit(socket->largest_frame(), id);
  if (socket->zero_copy()) gate_.set_zero_copy(true, id);
  gate_.set_socket(worker_, socket->fd(), id);
  if (worker_ < plan->binding.tx_queues) port.sender = socket.get();
  replace_socket(port, std::move(socket));
  return port.socket->zero_copy();
}

void QueueDevice::empty_socket(dataplane::InterfaceId id, engine::Engine& engine, Instant now) {
  Port& port = ports_[id];
  if (!port.socket) return;
  const auto receive = [&](Bytes frame) {
    counters_.add(Counter::frames_received);
    engine.receive(frame, now);
  };
  if (const auto earlier = size_ring(main_ring_bytes)) {
    earlier->receive({}, [&](Bytes frame) {
      arrival_ = earlier->interface();
      receive(frame);
    });
  }
  gate_.clear_socket(worker_, id);
  port.socket->flush();
  port.sender = nullptr;
  // For the frames that the gate has just aimed at it, and those that it has yet to send.
  std::this_thread::sleep_for(std::chrono::milliseconds(2));
  arrival_ = id;
  for (bool more = true; more;) more = port.socket->receive(receive) > 0;
}

void QueueDevice::replace_socket(Port& port, std::unique_ptr<xsk::Socket> next) {
  const std::lock_guard lock(socket_mutex_);
  if (port.socket) earlier_drops_.add(port.socket->drops());
  port.socket = std::move(next);
}

std::unique_ptr<dataplane::GateRing> QueueDevice::size_ring(std::uint32_t bytes) {
  if (bytes <= ring_bytes_) return nullptr;
  auto earlier = std::exchange(ring_, gate_.open_ring(worker_, bytes));
  ring_bytes_ = bytes;
  loop_.wake_on(ring_->fd());
  return earlier;
}

QueueDevice::Intake QueueDevice::deliver(engine::Engine& engine, Instant now) {
  constexpr std::size_t batch = xsk::Socket::rx_batch;
  const auto receive = [&](Bytes frame) {
    counters_.add(Counter::frames_received);
    engine.receive(frame, now);
  };
  for (Port& port : ports_) {
    if (port.packets_until < now && port.packets.outstanding() == 0) port.packets_until.reset();
  }
  // Frames from other workers have waited longer, so they go first. The ring may hold the frame
  // that opens a flow, and the socket those behind it.
  std::size_t most = inbox_.drain(batch, [&](Bytes frame, dataplane::InterfaceId id) {
    arrival_ = id;
    engine.receive(frame, now);
  });
  const auto from_ring = [&](Bytes frame) {
    arrival_ = ring_->interface();
    receive(frame);
  };
  most = std::max(most, ring_->receive({batch, batch_bytes}, std::ref(from_ring)));
  for (std::size_t id = 0; id < ports_.size(); ++id) {
    arrival_ = static_cast<dataplane::InterfaceId>(id);
    const auto& socket = ports_[id].socket;
    if (socket) most = std::max<std::size_t>(most, socket->receive(receive));
  }
  if (most == batch || ring_->has_frame()) return Intake::more_waiting;
  return most > 0 ? Intake::all : Intake::none;
}

QueueDevice::Outflow QueueDevice::flush() {
  for (QueueDevice* const other : to_wake_) other->loop_.wake();
  to_wake_.clear();
  auto backlog = xsk::Backlog::none;
  std::uint64_t completed = 0;
  for (Port& port : ports_) {
    for (const auto left :
         {port.sender ? port.sender->flush() : xsk::Backlog::none, port.packets.flush()}) {
      if (left != xsk::Backlog::none && backlog != xsk::Backlog::busy) backlog = left;
    }
    completed += (port.sender ? port.sender->completed() : 0) + port.packets.completed();
  }
  return {backlog, std::exchange(refused_, false),
          std::exchange(completed_, completed) != completed};
}

std::size_t QueueDevice::outstanding() {
  std::size_t sum = 0;
  for (const Port& port : ports_) {
    sum += (port.sender ? port.sender->outstanding() : 0) + port.packets.outstanding();
  }
  return sum;
}

xsk::Socket::Drops QueueDevice::drops() const {
  const std::lock_guard lock(socket_mutex_);
  xsk::Socket::Drops all = earlier_drops_;
  all.tx += counters_[Counter::tx_dropped];
  for (const Port& port : ports_) {
    all.tx += port.packets.dropped();
    if (port.socket) all.add(port.socket->drops());
  }
  return all;
}

// A device that is down loses frames as a cut wire would, and so never fills up.
MutableBytes QueueDevice::frame() {
  const Egress& egress = egresses_[selected_];
  const std::size_t size = std::size_t{egress.mtu} + xsk::link_overhead;
  if (!egress.up) [[unlikely]] {
    discarded_.resize(size);
    return discarded_;
  }
  Port& port = ports_[selected_port()];
  const MutableBytes room = port.xdp() ? port.xdp()->frame(size) : port.packets.frame(size);
  if (room.empty() && !std::exchange(refused_, true)) counters_.add(Counter::tx_ring_full);
  return room;
}

void QueueDevice::send(std::size_t length) {
  counters_.add(Counter::frames_sent);
  const Egress& egress = egresses_[selected_];
  if (!egress.up) return counters_.add(Counter::tx_dropped);
  Port& port = ports_[selected_port()];
  if (port.xdp()) return port.xdp()->send(length);
  egress.ethernet ? port.packets.send(egress.index, length)
                  : port.packets.send_packet(egress.index, length);
}

bool QueueDevice::takes_large_frames() const {
  const Egress& egress = egresses_[selected_];
  const xsk::Socket* const sender = ports_[selected_port()].sender;
  return egress.up && egress.large_frames && !(sender && sender->zero_copy());
}

void QueueDevice::send_large(const wire::LargeFrame& frame) {
  counters_.add(Counter::frames_sent);
  Port& port = ports_[selected_port()];
  if (port.xdp()) port.xdp()->flush();
  port.packets_until = loop_.now() + std::chrono::seconds(1);
  port.packets.send_large(egresses_[selected_].index, frame);
}

bool QueueDevice::hand_over(engine::WorkerId owner, Bytes frame) {
  if (owner >= all_.size()) return false;
  QueueDevice* const other = all_[owner];
  if (std::ranges::find(to_wake_, other) == to_wake_.end()) to_wake_.push_back(other);
  return other->inbox_.push(frame, arrival_);
}

}  // namespace syngate::runtime
