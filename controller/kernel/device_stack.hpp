// The devices that the interfaces' frames pass on their way up to IP.
#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <vector>

#include "firewall/walk.hpp"

namespace syngate::kernel {

/// A VLAN device, bridge, bond or VRF that takes frames from the device `lower`.
struct UpperDevice {
  firewall::Device device;
  int lower = 0;
  std::optional<std::uint16_t> vlan;  ///< None: it takes all of them.
  bool vrf = false;

  friend bool operator==(const UpperDevice&, const UpperDevice&) = default;
};

struct DeviceStack {
  /// With `tunnels`, the host's tunnel devices count among the paths. Throws sys::Error.
  static DeviceStack above(const std::vector<int>& indices, bool tunnels);

  std::vector<int> interfaces;  ///< Those of them that exist.
  std::vector<UpperDevice> uppers;
  std::vector<firewall::Path> paths;    ///< One for each device on which IP may receive.
  std::map<Address, std::string> vrfs;  ///< The addresses of VRFs and their ports.
  std::string only_vrf;  ///< The VRF that takes all of the interfaces' frames, if one does.
  bool has_tunnel_device = false;

  /// The VRF in which a packet for this address arrives. Empty for none.
  [[nodiscard]] std::string vrf_of(const Address& address) const;

  friend bool operator==(const DeviceStack&, const DeviceStack&) = default;
};

}  // namespace syngate::kernel
