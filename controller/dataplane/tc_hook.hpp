// Programs on a device's TC hooks.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "sys/fd.hpp"
#include "sys/link.hpp"

namespace syngate::dataplane {

/// Each runs ahead of other owners' programs, and the gate ahead of the hand-off.
enum class TcPlace : std::uint8_t { gate, handoff, egress };

/// Detaches when it goes. If the process is killed, the program stops acting at once.
class TcAttachment {
 public:
  /// For the hand-off, `gate` is the gate's program if that is at TC on the same device. Throws
  /// sys::Error.
  TcAttachment(int program, const sys::Link& link, TcPlace place, std::optional<int> gate = {});

 private:
  sys::Fd link_;
};

/// The ids of the programs that act at a device's TC ingress.
std::vector<std::uint32_t> tc_ingress_programs(const sys::Link& link);

}  // namespace syngate::dataplane
