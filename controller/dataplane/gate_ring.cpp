#include "dataplane/gate_ring.hpp"

#include <bpf/bpf.h>
#include <unistd.h>

#include <atomic>

#include "dataplane/shared_table.hpp"
#include "syngate/abi/device.h"
#include "sys/error.hpp"

namespace syngate::dataplane {
namespace {

static_assert(offsetof(sg_ring_header, admission) + sizeof(sg_admission) == sizeof(sg_ring_header));

constexpr std::string_view making_ring = "make a worker's receive ring";
constexpr const char* ring_name = "a worker's receive ring";
constexpr std::uint64_t record_alignment = 8;

std::size_t page_bytes() { return static_cast<std::size_t>(sysconf(_SC_PAGESIZE)); }

/// Each record begins with its length and two flags.
std::uint32_t length_word(std::uint8_t* record) {
  return observe(*reinterpret_cast<std::uint32_t*>(record));
}

std::uint64_t& position_in(const MappedMemory& page) { return page.as<std::uint64_t>().front(); }

}  // namespace

GateRing::GateRing(int rings, std::uint32_t place, std::uint32_t bytes)
    : map_(sys::check(bpf_map_create(BPF_MAP_TYPE_RINGBUF, "sg_ring", 0, 0, bytes, nullptr),
                      making_ring)),
      consumer_(fd(), page_bytes(), ring_name),
      producer_(fd(), page_bytes() + 2 * std::size_t{bytes}, ring_name, page_bytes()),
      records_(producer_.as<std::uint8_t>().subspan(page_bytes(), bytes)) {
  const int ring = fd();
  sys::check(bpf_map_update_elem(rings, &place, &ring, BPF_ANY), making_ring);
}

std::uint8_t* GateRing::next_record() const { return &records_[position_ & (records_.size() - 1)]; }

bool GateRing::has_frame() const {
  return position_ != observe(position_in(producer_)) &&
         (length_word(next_record()) & BPF_RINGBUF_BUSY_BIT) == 0;
}

// The gate finishes a record and then reads the position. So either it sees this one and signals,
// or its record is seen here.
bool GateRing::arm() {
  publish(position_in(consumer_), position_);
  std::atomic_thread_fence(std::memory_order_seq_cst);
  return !has_frame();
}

std::size_t GateRing::receive(const Batch& most, const std::function<void(Bytes)>& take) {
  Batch taken{0, 0};
  for (;;) {
    if (position_ > 0) publish(position_in(consumer_), position_ - record_alignment);
    if (taken.frames >= most.frames || taken.bytes >= most.bytes || !has_frame()) break;
    std::uint8_t* const record = next_record();
    const std::uint32_t word = length_word(record);
    if ((word & BPF_RINGBUF_DISCARD_BIT) == 0) {
      const auto& header = *reinterpret_cast<const sg_ring_header*>(record + BPF_RINGBUF_HDR_SZ);
      interface_ = static_cast<std::uint8_t>(header.interface);
      take({reinterpret_cast<const std::uint8_t*>(&header.admission),
            sizeof header.admission + header.length});
      ++taken.frames;
      taken.bytes += header.length;
    }
    const std::uint64_t length = word & ~std::uint32_t{BPF_RINGBUF_DISCARD_BIT};
    position_ +=
        (BPF_RINGBUF_HDR_SZ + length + record_alignment - 1) / record_alignment * record_alignment;
  }
  return taken.frames;
}

}  // namespace syngate::dataplane
