// Tells the gate of its interfaces, the devices below them and the VLANs above them.
#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <vector>

#include "dataplane/maps.hpp"
#include "dataplane/service.hpp"

namespace syngate::dataplane {

class DeviceTable {
 public:
  explicit DeviceTable(const Maps& maps);

  void set_interface(InterfaceId id, const HostFacts& host);
  /// `words` holds flags by device index. Throws sys::Error if two devices would share a word.
  void set_devices(InterfaceId id, const std::map<int, std::uint32_t>& words);
  /// None serves the VLAN devices that rest on an interface. Throws sys::Error.
  void list_vlans(std::optional<Vlans> ids);
  [[nodiscard]] bool lists_vlans() const { return listed_ && !listed_->empty(); }

  [[nodiscard]] sg_interface& entry(InterfaceId id) const { return maps_.state().interfaces[id]; }

 private:
  void write_vlans() const;

  const Maps& maps_;
  std::map<InterfaceId, HostFacts> hosts_;
  std::map<int, InterfaceId> devices_;
  std::optional<Vlans> listed_;
};

}  // namespace syngate::dataplane
