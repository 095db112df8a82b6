#include "dataplane/programs.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <bit>

#include "dataplane/features.hpp"
#include "syngate/abi/state.h"
#include "sys/error.hpp"

namespace syngate::dataplane {

SYNGATE_EMBEDDED_BPF(gate_xdp)
SYNGATE_EMBEDDED_BPF(gate_xdp_kernel)
SYNGATE_EMBEDDED_BPF(gate_tc)
SYNGATE_EMBEDDED_BPF(reply_exit)
SYNGATE_EMBEDDED_BPF(handoff)
SYNGATE_EMBEDDED_BPF(handoff_linux_cookie)

namespace {

// Each connection may have a token beside its flow. With at most 4.5 entries in a bucket of 7, an
// entry finds no place less than once in a million times.
std::uint32_t bucket_count(const GateSettings& settings) {
  const std::size_t entries = settings.workers * (2 * settings.connections + settings.time_wait);
  constexpr std::size_t least = SG_CENSUS_LINE / SG_CENSUS_PER_BUCKET;
  constexpr std::size_t most = std::size_t{1} << 24;
  return static_cast<std::uint32_t>(std::bit_ceil(std::clamp(entries * 2 / 9, least, most)));
}

BpfObject load_sized(Bytes elf, const GateSettings& settings) {
  BpfObject gate(elf, "the gate");
  const std::uint32_t buckets = bucket_count(settings);
  gate.resize("sg_flows", buckets);
  gate.resize("sg_census", buckets * SG_CENSUS_PER_BUCKET / SG_CENSUS_LINE);
  gate.resize("sg_requests", std::bit_ceil(settings.handshakes / SG_NOTES_IN_SET));
  if (settings.inheritance) inherit_maps(gate, *settings.inheritance);
  if (settings.mode != AttachMode::tc) gate.accept_fragments(gate_program_name);
  gate.load();
  return gate;
}

}  // namespace

Programs::Programs(const GateSettings& settings) : gate_(load_gate(settings)) {}

BpfObject Programs::load_gate(const GateSettings& settings) {
  const auto load = [&](Bytes elf) {
    elf_ = elf;
    return load_sized(elf, settings);
  };
  if (settings.mode == AttachMode::tc) return load(gate_tc_object());
  if (settings.kernel_backend) {
    try {
      return load(gate_xdp_kernel_object());
    } catch (const sys::Error& error) {
      obstacle_ = error.what();
    }
  } else {
    obstacle_ = "the gate was loaded without the kernel backend";
  }
  return load(gate_xdp_object());
}

// In generic mode on Linux 6.18, a frame that has passed a program that takes fragments cannot be
// parsed by the TC programs behind it. For any other program the kernel makes frames linear.
int Programs::gate(AttachMode mode) {
  const bool loaded_for_tc = elf_.data() == gate_tc_object().data();
  if (mode != AttachMode::generic && (mode == AttachMode::tc) == loaded_for_tc) {
    return gate_.program(gate_program_name);
  }
  auto other = other_gates_.find(mode);
  if (other == other_gates_.end()) {
    BpfObject copy(mode == AttachMode::tc ? gate_tc_object() : elf_,
                   fmt::format("the gate for {} mode", to_string(mode)));
    copy.share_maps_of(gate_);
    copy.load();
    other = other_gates_.emplace(mode, std::move(copy)).first;
  }
  return other->second.program(gate_program_name);
}

int Programs::reply_exit() {
  if (!reply_exit_) {
    BpfObject object(reply_exit_object(), "the exit for replies");
    object.share_maps_of(gate_);
    object.load();
    reply_exit_ = std::move(object);
  }
  return reply_exit_->program("sg_reply_exit");
}

const std::string& Programs::obstacle() {
  if (handoff_ || !obstacle_.empty()) return obstacle_;
  try {
    BpfObject handoff(takes_foreign_cookies() ? handoff_object() : handoff_linux_cookie_object(),
                      "the hand-off to kernel listeners");
    handoff.share_maps_of(gate_);
    handoff.load();
    handoff_ = std::move(handoff);
  } catch (const sys::Error& error) {
    obstacle_ = error.what();
  }
  return obstacle_;
}

int Programs::handoff(const char* name) {
  return obstacle().empty() ? handoff_->program(name) : -1;
}

}  // namespace syngate::dataplane
