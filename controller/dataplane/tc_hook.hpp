// Programs on a device's TC hooks: TCX links, or clsact filters where the kernel has no TCX.
#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "dataplane/tc_filter.hpp"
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

  /// Anyone may remove a clsact filter, as with its qdisc. This adds it again, and logs that.
  void restore();

 private:
  sys::Fd link_;
  std::unique_ptr<TcFilter> filter_;
};

/// The ids of the programs that act at a device's TC ingress.
std::vector<std::uint32_t> tc_ingress_programs(const sys::Link& link);

}  // namespace syngate::dataplane
