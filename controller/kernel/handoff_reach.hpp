// Lets the hand-off know every open connection: those on the devices above the interface, and
// those that NAT translates.
#pragma once

#include <map>
#include <optional>

#include "dataplane/object.hpp"
#include "dataplane/tc_hook.hpp"
#include "kernel/device_stack.hpp"
#include "syngate/abi/handoff.h"

namespace syngate::dataplane {
class Dataplane;
}

namespace syngate::kernel {

/// Failures throw sys::Error.
class HandoffReach {
 public:
  explicit HandoffReach(const dataplane::Dataplane& gate) : gate_(gate) {}

  /// Does nothing where the kernel has no conntrack for BPF. If conntrack is a module, it must be
  /// loaded already, and this needs CAP_SYS_ADMIN.
  void load_conntrack();
  /// Puts the hand-off on these devices, and takes it off any others.
  void follow(const std::vector<UpperDevice>& uppers);

 private:
  struct Attached {
    sg_ascent ascent;
    dataplane::TcAttachment program;
  };

  void link_programs();

  const dataplane::Dataplane& gate_;
  bool conntrack_tried_ = false;
  bool linked_ = false;
  std::optional<dataplane::BpfObject> conntrack_;
  std::map<int, Attached> attached_;  ///< By the upper device's index.
};

}  // namespace syngate::kernel
