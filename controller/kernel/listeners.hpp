// Finds the listeners behind kernel services, by the same code and lookup as the gate.
#pragma once

#include <cstdint>
#include <vector>

#include "config/config.hpp"
#include "dataplane/object.hpp"
#include "syngate/abi/kernel.h"

namespace syngate::kernel {

/// The addresses that the host accepts on these interfaces, as the gate lists them.
std::vector<Address> served_addresses(const std::vector<int>& indices);

/// Those among the interface's `addresses` that a wildcard stands for, or else the one named.
std::vector<Address> addresses_of(const config::Listen& listen,
                                  const std::vector<Address>& addresses);

/// Where a service listens, given the interface's addresses.
std::vector<Endpoint> endpoints_of(const config::Service& service,
                                   const std::vector<Address>& addresses);

sg_kernel_endpoint to_abi(const Endpoint& endpoint);

/// The facts about the caller's network namespace, without a timestamp offset.
sg_kernel_host read_host();

/// Failures throw sys::Error.
class ListenerProbe {
 public:
  ListenerProbe();

  /// With NAT or tunnels, every listener counts as taking only Linux's cookie.
  void set_linux_cookie_only(bool on) { linux_cookie_only_ = on; }
  /// The listener that a SYN arriving on the interface `index` would reach.
  [[nodiscard]] sg_listener find(int index, const Endpoint& endpoint) const;
  [[nodiscard]] bool is_in_cgroup(int index, const Endpoint& endpoint, std::uint64_t cgroup) const;
  /// Lets a listener accept Linux's cookies for 120 s. `net.ipv4.tcp_syncookies` must be 2.
  void renew_mark(int index, const Endpoint& endpoint) const;

 private:
  sg_probe ask(int index, const Endpoint& endpoint, sg_probe probe) const;

  dataplane::BpfObject object_;
  bool linux_cookie_only_ = false;
};

}  // namespace syngate::kernel
