#include "runtime/queue_device.hpp"

#include <algorithm>
#include <utility>

namespace syngate::runtime {

QueueDevice::QueueDevice(const sys::Link& link, unsigned queue, bool zero_copy_wanted,
                         EventLoop& loop, Counters& counters)
    : socket_(link, queue, zero_copy_wanted), loop_(loop), counters_(counters) {
  loop_.wake_on(socket_.fd());
}

QueueDevice::Intake QueueDevice::deliver(engine::Engine& engine, Instant now) {
  constexpr auto batch = xsk::Socket::rx_batch;
  // Frames from other workers have waited longer, so they go first.
  const auto handed = inbox_.drain(batch, [&](Bytes frame) { engine.receive(frame, now); });
  const auto received = socket_.receive([&](Bytes frame) {
    counters_.add(Counter::frames_received);
    engine.receive(frame, now);
  });
  if (received == batch || handed == batch) return Intake::more_waiting;
  return received + handed > 0 ? Intake::all : Intake::none;
}

QueueDevice::Outflow QueueDevice::flush() {
  for (QueueDevice* const other : to_wake_) other->loop_.wake();
  to_wake_.clear();
  const auto backlog = socket_.flush();
  const bool progressed = std::exchange(completed_, socket_.completed()) != socket_.completed();
  return {backlog, std::exchange(refused_, false), progressed};
}

MutableBytes QueueDevice::frame() {
  const MutableBytes room = socket_.frame(frame_size_);
  if (room.empty() && !std::exchange(refused_, true)) counters_.add(Counter::tx_ring_full);
  return room;
}

void QueueDevice::send(std::size_t length) {
  counters_.add(Counter::frames_sent);
  socket_.send(length);
}

bool QueueDevice::hand_over(engine::WorkerId owner, Bytes frame) {
  if (owner >= all_.size()) return false;
  QueueDevice* const other = all_[owner];
  if (std::ranges::find(to_wake_, other) == to_wake_.end()) to_wake_.push_back(other);
  return other->inbox_.push(frame);
}

}  // namespace syngate::runtime
