// Programs on a device's XDP hook, and finding a gate that is running.
//
// A BPF link holds each, and goes with its descriptor. However the process ends, the kernel then
// serves its own listeners alone.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "dataplane/tc_hook.hpp"
#include "sys/fd.hpp"
#include "sys/link.hpp"

namespace syngate::dataplane {

inline constexpr const char* gate_program_name = "syngate_gate";

enum class AttachMode : std::uint8_t { automatic, native, generic, tc };

std::string_view to_string(AttachMode mode);

struct XdpAttempt {
  sys::Fd link;
  std::string refusal;  ///< The kernel's reason, if there is no link.
};

/// `mode` is native or generic.
XdpAttempt attach_xdp(int program, const sys::Link& link, AttachMode mode);

/// Shows that an interface has a gate, where that runs on the devices below it. It is a program of
/// the gate's name at TC, which passes every frame.
class Marker {
 public:
  /// Throws sys::Error.
  explicit Marker(const sys::Link& link);
  void restore() { attachment_.restore(); }

 private:
  sys::Fd program_;
  TcAttachment attachment_;
};

struct AttachedProgram {
  std::uint32_t id = 0;
  std::string name;  ///< Empty if this process may not look.
  AttachMode mode = AttachMode::native;
  bool ours = false;
};

/// The XDP program on a device.
std::optional<AttachedProgram> xdp_program(const sys::Link& link);
/// A running syngate's gate or marker on an interface, at XDP or at TC.
std::optional<AttachedProgram> running_gate(const sys::Link& link);

/// Throws sys::Error if the interface has a gate. It gives one whose process is just ending a
/// moment to go.
void refuse_second_gate(const sys::Link& link, const sys::Links& links);

}  // namespace syngate::dataplane
