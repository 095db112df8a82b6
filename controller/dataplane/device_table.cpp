#include "dataplane/device_table.hpp"

#include <fmt/core.h>

#include <algorithm>

#include "dataplane/convert.hpp"
#include "sys/error.hpp"

namespace syngate::dataplane {
namespace {

static_assert(SG_MAX_INTERFACES == SG_DEVICE_INTERFACE + 1);

std::uint16_t usable_mtu(unsigned mtu) {
  return static_cast<std::uint16_t>(std::clamp<unsigned>(mtu, 68, SG_ANY_MTU));
}

}  // namespace

DeviceTable::DeviceTable(const Maps& maps) : maps_(maps) {
  entry(0).frame_limit = ~__u32{0};
  set_interface(0, {});
}

void DeviceTable::set_interface(InterfaceId id, const HostFacts& host) {
  publish(entry(id).mac, word_of(host.mac));
  publish(entry(id).mtu, usable_mtu(host.mtu));
  hosts_[id] = host;
  write_vlans();
}

void DeviceTable::set_devices(InterfaceId id, const std::map<int, std::uint32_t>& words) {
  std::erase_if(devices_, [&](const auto& device) { return device.second == id; });
  for (const auto& [index, flags] : words) {
    const int place = index % SG_DEVICE_WORDS;
    if (!devices_.emplace(place, id).second) {
      throw sys::Error(fmt::format("serve the device with index {}", index),
                       "another interface of this gate has it, or the same lower 16 bits");
    }
    publish(maps_.state().devices[place], flags | id);
  }
}

void DeviceTable::list_vlans(std::optional<Vlans> ids) {
  for (const std::uint16_t id : ids.value_or(Vlans{})) {
    if (id > SG_MAX_VLAN) {
      throw sys::Error(fmt::format("serve VLAN {}", id),
                       fmt::format("the last is {}", SG_MAX_VLAN));
    }
  }
  listed_ = std::move(ids);
  write_vlans();
}

void DeviceTable::write_vlans() const {
  std::array<std::uint16_t, SG_MAX_VLAN + 2> mtus{SG_ANY_MTU};  // Id 0 gives only a priority.
  for (const std::uint16_t id : listed_.value_or(Vlans{})) {
    mtus[id] = SG_ANY_MTU;
  }
  for (const auto& [interface, host] : hosts_) {
    for (const auto& [id, mtu] : host.vlans) {
      if (!listed_ || mtus[id] != 0) mtus[id] = usable_mtu(mtu);
    }
    if (host.own_vlan != 0) mtus[host.own_vlan] = SG_ANY_MTU;
  }
  for (std::size_t id = 0; id < mtus.size(); ++id) publish(maps_.state().vlans[id], mtus[id]);
}

}  // namespace syngate::dataplane
