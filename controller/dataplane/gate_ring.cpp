#include "dataplane/gate_ring.hpp"

#include <bpf/bpf.h>
#include <bpf/libbpf.h>

#include <atomic>

#include "syngate/abi/device.h"
#include "sys/error.hpp"

namespace syngate::dataplane {

static_assert(offsetof(sg_ring_header, admission) + sizeof(sg_admission) == sizeof(sg_ring_header));

GateRing::GateRing(int rings, std::uint32_t place, std::uint32_t bytes)
    : reader_(nullptr, ring_buffer__free) {
  constexpr std::string_view action = "make a worker's receive ring";
  map_.reset(
      sys::check(bpf_map_create(BPF_MAP_TYPE_RINGBUF, "sg_ring", 0, 0, bytes, nullptr), action));
  const auto on_record = [](void* context, void* record, std::size_t) {
    GateRing& self = *static_cast<GateRing*>(context);
    const auto& header = *static_cast<const sg_ring_header*>(record);
    self.interface_ = static_cast<std::uint8_t>(header.interface);
    (*self.take_)({reinterpret_cast<const std::uint8_t*>(&header.admission),
                   sizeof header.admission + header.length});
    return --self.budget_ > 0 ? 0 : -EAGAIN;
  };
  reader_.reset(ring_buffer__new(fd(), on_record, this, nullptr));
  if (!reader_) throw sys::Error(action, errno);
  const int ring = fd();
  sys::check(bpf_map_update_elem(rings, &place, &ring, BPF_ANY), action);
}

std::size_t GateRing::receive(std::size_t most, const std::function<void(Bytes)>& take) {
  take_ = &take;
  budget_ = most;
  // The gate wakes only a reader that it sees to have caught up. So the last look for frames must
  // come after the reader's position has become visible.
  while (ring_buffer__consume(reader_.get()) > 0) {
    std::atomic_thread_fence(std::memory_order_seq_cst);
  }
  return most - budget_;
}

}  // namespace syngate::dataplane
