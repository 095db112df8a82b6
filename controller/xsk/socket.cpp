#include "xsk/socket.hpp"

#include <sys/socket.h>

#include <algorithm>
#include <cerrno>
#include <cstring>
#include <utility>

namespace syngate::xsk {
namespace {

/// A long burst leaves in parts of this many chunks, while they are still in the cache. In copy
/// mode it is also what the kernel sends for one system call.
constexpr std::uint32_t tx_batch = 32;
/// A full veth drops frames, where a NIC has the sender wait. Its ring has 256 places, and it frees
/// them 16 at a time.
constexpr std::uint32_t veth_tx_room = 224;
constexpr std::uint32_t calm_chunks = 1024;
/// Chunks received without a full batch, after which the queue counts as calm again.
constexpr std::uint32_t calm_after = 1 << 18;
/// The largest IP packet, with room for its link header and an admission.
constexpr std::size_t largest_assembly = 65536 + 128;

}  // namespace

Socket::Socket(const sys::Link& link, unsigned queue, const Binding& plan)
    : rings_(link, queue, plan), tx_room_(link.kind == "veth" ? veth_tx_room : Rings::tx_chunks) {
  for (std::uint64_t i = 0; i < tx_room_; ++i) {
    free_chunks_.push_back((rings_.rx_chunks() + i) * rings_.chunk_size());
  }
  for (std::uint64_t i = 0; i < rings_.rx_chunks(); ++i) {
    spare_rx_chunks_.push_back(i * rings_.chunk_size());
  }
  refill();
}

Bytes Socket::assemble(Bytes chunk, bool last) {
  large_in_.resize(largest_assembly);
  if (assembled_ + chunk.size() <= largest_assembly) {
    std::memcpy(&large_in_[assembled_], chunk.data(), chunk.size());
  }
  assembled_ += chunk.size();
  if (!last) return {};
  const auto size = std::exchange(assembled_, 0);
  if (size <= largest_assembly) return {large_in_.data(), size};
  ++rx_oversized_;
  return {};
}

void Socket::recycle(std::uint32_t first, std::uint32_t count) {
  for (std::uint32_t i = 0; i < count; ++i) {
    spare_rx_chunks_.push_back(xsk_ring_cons__rx_desc(&rings_.rx, first + i)->addr);
  }
  xsk_ring_cons__release(&rings_.rx, count);
  until_calm_ = count == rx_batch ? calm_after : until_calm_ - std::min(until_calm_, count);
  refill();
}

// The kernel goes through the fill ring in order, so every chunk in it competes for the cache.
// In copy mode only some circulate while the worker keeps up, and all once it falls behind.
void Socket::refill() {
  const std::size_t held_back =
      zero_copy() || until_calm_ > 0 ? 0 : rings_.rx_chunks() - calm_chunks;
  if (spare_rx_chunks_.size() <= held_back) return;
  const auto count = static_cast<std::uint32_t>(spare_rx_chunks_.size() - held_back);
  // The fill ring has twice as many places as there are chunks, so there is always room.
  std::uint32_t place = 0;
  xsk_ring_prod__reserve(&rings_.fill, count, &place);
  for (std::uint32_t i = 0; i < count; ++i) {
    *xsk_ring_prod__fill_addr(&rings_.fill, place + i) = spare_rx_chunks_[held_back + i];
  }
  spare_rx_chunks_.resize(held_back);
  xsk_ring_prod__submit(&rings_.fill, count);
  if (xsk_ring_prod__needs_wakeup(&rings_.fill) != 0) {
    recvfrom(fd(), nullptr, 0, MSG_DONTWAIT, nullptr, nullptr);
  }
}

MutableBytes Socket::frame(std::size_t size) {
  staged_ = size > rings_.chunk_size();
  const std::size_t chunks = staged_ ? (size - 1) / rings_.chunk_size() + 1 : 1;
  if (free_chunks_.size() < chunks) [[unlikely]] {
    if (backlog_ == Backlog::none) flush();
    if (free_chunks_.size() < chunks) {
      if (backlog_ != Backlog::down) return {};
      staged_ = true;
    }
  }
  if (!staged_) return {rings_.at(free_chunks_.back()), size};
  if (large_out_.size() < size) large_out_.resize(size);
  return {large_out_.data(), size};
}

void Socket::send(std::size_t length) {
  if (!staged_) {
    queue_chunk(length, 0);
  } else if (length > free_chunks_.size() * rings_.chunk_size()) {
    ++tx_dropped_;
  } else {
    for (Bytes rest(large_out_.data(), length); !rest.empty();) {
      const auto part = std::min<std::size_t>(rest.size(), rings_.chunk_size());
      std::memcpy(rings_.at(free_chunks_.back()), rest.data(), part);
      rest = rest.subspan(part);
      queue_chunk(part, rest.empty() ? 0 : continued);
    }
  }
  if (unsubmitted_ >= tx_batch && backlog_ == Backlog::none) flush();
}

void Socket::queue_chunk(std::size_t length, std::uint32_t options) {
  // The ring has a place for every chunk. The kernel may be late in saying that it has read one,
  // but a chunk that came back was read.
  *xsk_ring_prod__tx_desc(&rings_.tx, rings_.tx.cached_prod++) = {
      .addr = free_chunks_.back(), .len = static_cast<std::uint32_t>(length), .options = options};
  free_chunks_.pop_back();
  ++unsubmitted_;
}

Backlog Socket::flush() {
  if (unsubmitted_ > 0 || backlog_ != Backlog::none || driver_lags()) {
    xsk_ring_prod__submit(&rings_.tx, std::exchange(unsubmitted_, 0));
    backlog_ = kick();
  }
  reclaim();
  return backlog_ == Backlog::none && driver_lags() ? Backlog::busy : backlog_;
}

// In zero-copy mode a kick only wakes the driver, which may take nothing, as without a carrier.
bool Socket::driver_lags() const {
  return zero_copy() &&
         __atomic_load_n(rings_.tx.consumer, __ATOMIC_RELAXED) != *rings_.tx.producer;
}

Backlog Socket::kick() {
  if (zero_copy() && xsk_ring_prod__needs_wakeup(&rings_.tx) == 0) return Backlog::none;
  const auto taken = [&] { return __atomic_load_n(rings_.tx.consumer, __ATOMIC_RELAXED); };
  for (std::uint32_t attempt = 0; attempt <= Rings::tx_chunks; ++attempt) {
    const auto before = taken();
    if (sendto(fd(), nullptr, 0, MSG_DONTWAIT, nullptr, 0) == 0) return Backlog::none;
    if (errno == ENETDOWN || errno == ENXIO) return Backlog::down;
    if (errno == EBUSY && !zero_copy()) {
      ++tx_dropped_;  // The driver dropped one frame, and the kernel stopped there.
    } else if (taken() == before) {
      break;
    }
  }
  return Backlog::busy;
}

void Socket::reclaim() {
  std::uint32_t first = 0;
  const auto count = xsk_ring_cons__peek(&rings_.completion, Rings::tx_chunks, &first);
  if (count == 0) return;
  for (std::uint32_t i = 0; i < count; ++i) {
    free_chunks_.push_back(*xsk_ring_cons__comp_addr(&rings_.completion, first + i));
  }
  xsk_ring_cons__release(&rings_.completion, count);
  completed_ += count;
}

Socket::Drops Socket::drops() const {
  xdp_statistics kernel{};
  socklen_t size = sizeof kernel;
  getsockopt(fd(), SOL_XDP, XDP_STATISTICS, &kernel, &size);
  return {.rx_ring_full = kernel.rx_ring_full,
          .rx_other = kernel.rx_dropped + rx_oversized_,
          .rx_no_buffer = kernel.rx_fill_ring_empty_descs,
          .tx = kernel.tx_invalid_descs + tx_dropped_};
}

}  // namespace syngate::xsk
