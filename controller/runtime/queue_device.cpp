#include "runtime/queue_device.hpp"

#include <algorithm>
#include <utility>

namespace syngate::runtime {

QueueDevice::QueueDevice(dataplane::Dataplane& gate, int interface, engine::WorkerId worker,
                         EventLoop& loop, Counters& counters)
    : gate_(gate), interface_(interface), worker_(worker), loop_(loop), counters_(counters) {}

void QueueDevice::bind(const std::optional<SocketPlan>& plan) {
  sender_ = nullptr;
  replace_socket(nullptr);
  size_ring(plan ? spare_ring_bytes : main_ring_bytes);
  if (!plan) return;
  auto socket = std::make_unique<xsk::Socket>(plan->link, worker_, plan->binding);
  loop_.wake_on(socket->fd());
  gate_.set_socket_limit(socket->largest_frame());
  if (socket->zero_copy()) gate_.set_zero_copy(true);
  gate_.set_socket(worker_, socket->fd());
  if (worker_ < plan->binding.tx_queues) sender_ = socket.get();
  replace_socket(std::move(socket));
}

void QueueDevice::replace_socket(std::unique_ptr<xsk::Socket> next) {
  const std::lock_guard lock(socket_mutex_);
  if (socket_) earlier_drops_.add(socket_->drops());
  socket_ = std::move(next);
}

void QueueDevice::size_ring(std::uint32_t bytes) {
  if (bytes == ring_bytes_) return;
  ring_ = gate_.open_ring(worker_, bytes);
  ring_bytes_ = bytes;
  loop_.wake_on(ring_->fd());
}

QueueDevice::Intake QueueDevice::deliver(engine::Engine& engine, Instant now) {
  constexpr std::size_t batch = xsk::Socket::rx_batch;
  const auto receive = [&](Bytes frame) {
    counters_.add(Counter::frames_received);
    engine.receive(frame, now);
  };
  // Frames from other workers have waited longer, so they go first. The ring may hold the frame
  // that opens a flow, and the socket those behind it.
  const auto handed = inbox_.drain(batch, [&](Bytes frame) { engine.receive(frame, now); });
  const auto copied = ring_->receive(batch, std::ref(receive));
  const std::size_t most = std::max({handed, copied, socket_ ? socket_->receive(receive) : 0UL});
  return most == batch ? Intake::more_waiting : most > 0 ? Intake::all : Intake::none;
}

QueueDevice::Outflow QueueDevice::flush() {
  for (QueueDevice* const other : to_wake_) other->loop_.wake();
  to_wake_.clear();
  const auto backlog = sender_ ? sender_->flush() : packets_.flush();
  const auto completed = sender_ ? sender_->completed() : packets_.completed();
  return {backlog, std::exchange(refused_, false),
          std::exchange(completed_, completed) != completed};
}

std::size_t QueueDevice::outstanding() {
  return sender_ ? sender_->outstanding() : packets_.outstanding();
}

xsk::Socket::Drops QueueDevice::drops() const {
  const std::lock_guard lock(socket_mutex_);
  xsk::Socket::Drops all = earlier_drops_;
  all.tx += packets_.dropped();
  if (socket_) all.add(socket_->drops());
  return all;
}

MutableBytes QueueDevice::frame() {
  const MutableBytes room = sender_ ? sender_->frame(frame_size_) : packets_.frame(frame_size_);
  if (room.empty() && !std::exchange(refused_, true)) counters_.add(Counter::tx_ring_full);
  return room;
}

void QueueDevice::send(std::size_t length) {
  counters_.add(Counter::frames_sent);
  sender_ ? sender_->send(length) : packets_.send(interface_, length);
}

bool QueueDevice::hand_over(engine::WorkerId owner, Bytes frame) {
  if (owner >= all_.size()) return false;
  QueueDevice* const other = all_[owner];
  if (std::ranges::find(to_wake_, other) == to_wake_.end()) to_wake_.push_back(other);
  return other->inbox_.push(frame);
}

}  // namespace syngate::runtime
