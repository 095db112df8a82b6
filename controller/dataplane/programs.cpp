#include "dataplane/programs.hpp"

#include <algorithm>
#include <bit>

#include "syngate/abi/state.h"
#include "sys/error.hpp"

namespace syngate::dataplane {

SYNGATE_EMBEDDED_BPF(gate_xdp)
SYNGATE_EMBEDDED_BPF(gate_xdp_kernel)
SYNGATE_EMBEDDED_BPF(gate_tc)
SYNGATE_EMBEDDED_BPF(handoff)

namespace {

// Each connection may have a token beside its flow. With at most 4.5 entries in a bucket of 7, an
// entry finds no place less than once in a million times.
std::uint32_t bucket_count(const Settings& settings) {
  const std::size_t entries = settings.workers * (2 * settings.connections + settings.time_wait);
  constexpr std::size_t least = SG_CENSUS_LINE / SG_CENSUS_PER_BUCKET;
  constexpr std::size_t most = std::size_t{1} << 24;
  return static_cast<std::uint32_t>(std::bit_ceil(std::clamp(entries * 2 / 9, least, most)));
}

BpfObject load_sized(Bytes elf, const Settings& settings) {
  BpfObject gate(elf, "the gate");
  const std::uint32_t buckets = bucket_count(settings);
  gate.resize("sg_flows", buckets);
  gate.resize("sg_census", buckets * SG_CENSUS_PER_BUCKET / SG_CENSUS_LINE);
  gate.resize("sg_requests", std::bit_ceil(settings.handshakes / SG_NOTES_IN_SET));
  gate.load();
  return gate;
}

}  // namespace

Programs::Programs(const Settings& settings) : gate_(load_gate(settings)) {}

BpfObject Programs::load_gate(const Settings& settings) {
  if (settings.mode == AttachMode::tc) return load_sized(gate_tc_object(), settings);
  if (settings.kernel_backend) {
    try {
      return load_sized(gate_xdp_kernel_object(), settings);
    } catch (const sys::Error& error) {
      obstacle_ = error.what();
    }
  } else {
    obstacle_ = "the gate was loaded without the kernel backend";
  }
  return load_sized(gate_xdp_object(), settings);
}

const std::string& Programs::obstacle() {
  if (handoff_ || !obstacle_.empty()) return obstacle_;
  try {
    BpfObject handoff(handoff_object(), "the hand-off to kernel listeners");
    handoff.share_maps_of(gate_);
    handoff.load();
    handoff_ = std::move(handoff);
  } catch (const sys::Error& error) {
    obstacle_ = error.what();
  }
  return obstacle_;
}

int Programs::handoff() { return obstacle().empty() ? handoff_->program("sg_handoff") : -1; }

}  // namespace syngate::dataplane
