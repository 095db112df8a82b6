// Source ports for the engine's outgoing flows, reserved with the kernel.
#pragma once

#include <map>
#include <optional>

#include "syngate/address.hpp"
#include "sys/fd.hpp"

namespace syngate::sys {

/// The first and the last port of net.ipv4.ip_local_port_range.
std::pair<std::uint16_t, std::uint16_t> ephemeral_ports();

/// A lease is a kernel socket that is bound and never used. So the kernel picks the port, gives it
/// to nobody else, and takes it back if the process dies.
class PortLeases {
 public:
  /// None if the ports or the descriptors are used up, or if the address is not this host's.
  /// `device` is the one that a link-local address belongs to.
  std::optional<std::uint16_t> lease(const Address& local, int device);
  void give_back(const Endpoint& local) { sockets_.erase(local); }
  [[nodiscard]] std::size_t size() const { return sockets_.size(); }

  /// How many leases the process can hold while it leaves most descriptors, and half of the ports,
  /// to others.
  static std::size_t allowance();

 private:
  std::map<Endpoint, Fd> sockets_;
};

}  // namespace syngate::sys
