// Without multi-buffer XDP, virtio_net lets its MTU be raised under a program, and then refuses
// even to detach that. The program would stay, and long frames be dropped, until the next boot.
#pragma once

#include "dataplane/topology.hpp"
#include "sys/netlink.hpp"

namespace syngate::dataplane {

/// While it lives, each such NIC of an interface has an MTU at which XDP can be detached.
class LoweredMtu {
 public:
  /// Throws sys::Error.
  LoweredMtu(sys::Netlink& netlink, const Device& interface);
  LoweredMtu(const LoweredMtu&) = delete;
  LoweredMtu& operator=(const LoweredMtu&) = delete;
  ~LoweredMtu();

 private:
  sys::Netlink& netlink_;
  sys::Links before_;
  std::vector<int> lowered_;
};

}  // namespace syngate::dataplane
