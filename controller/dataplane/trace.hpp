// A line for each frame that the gate sees.
#pragma once

#include <chrono>
#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <vector>

#include "dataplane/counters.hpp"
#include "dataplane/service.hpp"
#include "syngate/abi/trace.h"

struct ring_buffer;

namespace syngate::dataplane {

class Maps;

struct TraceFilter {
  std::optional<ServiceId> service;
  std::optional<Prefix> peer;
  std::optional<std::uint16_t> port;  ///< Either end's.
  std::vector<sg_reason> reasons;     ///< Empty: all but not_ours.
  std::uint32_t per_second = 1000;    ///< Arriving frames. A reply goes with its frame.
  std::uint32_t bytes = 0;            ///< Kept of each frame; at most SG_TRACE_BYTES.
};

struct TraceEvent {
  std::chrono::system_clock::time_point time;
  std::optional<ServiceId> service;
  sg_reason reason = SG_REASON_NOT_OURS;
  std::uint32_t events = 0;  ///< Bit n stands for sg_event n.
  bool outgoing = false;     ///< The gate's reply to the frame before, with the same reason.
  std::uint16_t queue = 0;
  /// As far as the gate read it: what it did not read is zero. For ICMP, the quoted flow.
  Flow flow;
  std::uint8_t tcp_flags = 0;
  std::uint32_t length = 0;
  Bytes frame;  ///< From the Ethernet header on. Valid during the call.
};

/// Tracing is on while this lives. It must not outlive its Dataplane.
class Trace {
 public:
  using Reader = std::function<void(const TraceEvent&)>;

  /// Throws sys::Error with EBUSY while another trace runs.
  Trace(Maps& maps, const TraceFilter& filter);
  Trace(const Trace&) = delete;
  Trace& operator=(const Trace&) = delete;
  ~Trace();

  /// Readable while events wait. It stays this object's: duplicate it to hand it on.
  [[nodiscard]] int fd() const;
  /// Passes waiting events, at most a ring's worth, to `reader`, which must not throw.
  void drain(const Reader& reader);
  /// Matching frames that were over the rate or met a full ring.
  [[nodiscard]] std::uint64_t lost() const;

 private:
  int deliver(const sg_trace_record& record);

  Maps& maps_;
  std::unique_ptr<ring_buffer, void (*)(ring_buffer*)> ring_;
  const Reader* reader_ = nullptr;
  std::size_t budget_ = 0;
  std::chrono::nanoseconds wall_offset_{};
};

}  // namespace syngate::dataplane
