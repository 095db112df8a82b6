// Programs on an interface's hooks.
//
// Each is held by a BPF link, which goes with its descriptor. However the process ends, the
// interface is left as it was found, and the kernel serves its own listeners alone.
#pragma once

#include <cstdint>
#include <functional>
#include <optional>
#include <string>
#include <string_view>
#include <variant>

#include "dataplane/tc_hook.hpp"
#include "sys/fd.hpp"
#include "sys/link.hpp"

namespace syngate::dataplane {

inline constexpr const char* gate_program_name = "syngate_gate";

enum class AttachMode : std::uint8_t { automatic, native, generic, tc };

std::string_view to_string(AttachMode mode);

struct Attachment {
  std::variant<sys::Fd, TcAttachment> link;
  AttachMode mode = AttachMode::native;  ///< Never `automatic`.
  std::string fallback_reason;           ///< Why `automatic` did not become `native`.
};

/// Refuses, and names, a program that is there already. It gives a gate whose process is just
/// ending a moment to go. Throws sys::Error.
Attachment attach_gate(const std::function<int(AttachMode)>& program_for, const sys::Link& link,
                       AttachMode mode);

struct AttachedProgram {
  std::uint32_t id = 0;
  std::string name;  ///< Empty if this process may not look.
  AttachMode mode = AttachMode::native;
  bool ours = false;
};

/// The XDP program on an interface.
std::optional<AttachedProgram> xdp_program(const sys::Link& link);
/// A running syngate's gate on an interface, at XDP or at TC.
std::optional<AttachedProgram> running_gate(const sys::Link& link);

}  // namespace syngate::dataplane
