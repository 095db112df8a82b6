#include "dataplane/trace.hpp"

#include <bpf/libbpf.h>

#include <algorithm>

#include "dataplane/convert.hpp"
#include "dataplane/grace_period.hpp"
#include "dataplane/maps.hpp"
#include "sys/error.hpp"

namespace syngate::dataplane {
namespace {

sg_trace_filter gate_filter(const TraceFilter& filter) {
  __u64 wanted = filter.reasons.empty() ? ~(1ULL << SG_REASON_NOT_OURS) : 0;
  for (const sg_reason reason : filter.reasons) wanted |= 1ULL << reason;
  const Prefix prefix = filter.peer.value_or(Prefix{{}, 0});
  Address ones;
  ones.bytes.fill(0xff);
  const auto peer = words_of(masked(prefix.address, prefix.length));
  const auto mask = words_of(masked(ones, prefix.length));
  return {
      .reasons = wanted,
      .peer = {peer[0], peer[1]},
      .peer_mask = {mask[0], mask[1]},
      .service = filter.service ? *filter.service : SG_TRACE_ANY,
      .port = filter.port ? htons(*filter.port) : SG_TRACE_ANY,
      .per_second = filter.per_second,
      .bytes = std::min<std::uint32_t>(filter.bytes, SG_TRACE_BYTES),
  };
}

}  // namespace

Trace::Trace(Maps& maps, const TraceFilter& filter)
    : maps_(maps), ring_(nullptr, ring_buffer__free) {
  const auto on_record = [](void* self, void* record, std::size_t) {
    return static_cast<Trace*>(self)->deliver(*static_cast<const sg_trace_record*>(record));
  };
  ring_.reset(ring_buffer__new(maps.fd("sg_trace_ring"), on_record, this, nullptr));
  if (!ring_) throw sys::Error("open the trace ring", errno);
  if (maps.traced.test_and_set()) {
    throw sys::Error("start a trace", EBUSY, "Another one is running: end it first.");
  }
  maps.state().trace = {.filter = gate_filter(filter)};
  await_grace_period();
  drain([](const TraceEvent&) {});  // What an earlier trace left unread.
  publish(maps.state().settings.tracing, 1);
}

Trace::~Trace() {
  publish(maps_.state().settings.tracing, 0);
  maps_.traced.clear();
}

int Trace::fd() const { return ring_buffer__epoll_fd(ring_.get()); }

std::uint64_t Trace::lost() const { return observe(maps_.state().trace.lost); }

void Trace::drain(const Reader& reader) {
  reader_ = &reader;
  budget_ = SG_TRACE_RING_BYTES / sizeof(sg_trace_record);
  wall_offset_ = std::chrono::system_clock::now().time_since_epoch() -
                 std::chrono::steady_clock::now().time_since_epoch();
  ring_buffer__consume(ring_.get());  // It fails only when deliver() stops it.
}

int Trace::deliver(const sg_trace_record& record) {
  (*reader_)({
      .time = std::chrono::system_clock::time_point(std::chrono::nanoseconds(record.time) +
                                                    wall_offset_),
      .service = record.service < SG_NO_SERVICE ? std::optional(record.service) : std::nullopt,
      .reason = static_cast<sg_reason>(record.reason),
      .events = record.events,
      .outgoing = record.outgoing != 0,
      .queue = record.queue,
      .flow = from_gate(record.flow),
      .tcp_flags = record.tcp_flags,
      .length = record.length,
      .frame = {record.bytes, record.captured},
  });
  return --budget_ > 0 ? 0 : -EAGAIN;
}

}  // namespace syngate::dataplane
