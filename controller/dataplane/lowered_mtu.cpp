#include "dataplane/lowered_mtu.hpp"

#include "dataplane/drivers.hpp"
#include "dataplane/placement.hpp"
#include "sys/error.hpp"
#include "sys/log.hpp"

namespace syngate::dataplane {
namespace {

/// A VLAN device's MTU falls with its lower device's, and does not rise with it.
void restore_upwards(sys::Netlink& netlink, const sys::Links& before, int index) {
  const unsigned mtu = before.at(index).mtu;
  if (sys::read_link(netlink, index).mtu != mtu) sys::set_mtu(netlink, before.at(index), mtu);
  for (const auto& [other, link] : before) {
    if (link.lower == index || other == before.at(index).master) {
      restore_upwards(netlink, before, other);
    }
  }
}

}  // namespace

LoweredMtu::LoweredMtu(sys::Netlink& netlink, const Device& interface) : netlink_(netlink) {
  for (const Device* const nic : interface.all()) {
    if (!drops_frames_under_xdp(*nic)) continue;
    if (before_.empty()) before_ = sys::read_links(netlink);
    const unsigned mtu = driver_named(nic->link.driver).one_buffer_mtu;
    sys::log(sys::LogLevel::info, "{} has an MTU of {} for a moment: its driver keeps XDP at {}",
             nic->link.name, mtu, nic->link.mtu);
    sys::set_mtu(netlink, nic->link, mtu);
    lowered_.push_back(nic->link.index);
  }
}

LoweredMtu::~LoweredMtu() {
  // All of the NICs come before any bridge, which would otherwise stop following its ports' MTUs.
  try {
    for (const int nic : lowered_) sys::set_mtu(netlink_, before_.at(nic), before_.at(nic).mtu);
    for (const int nic : lowered_) restore_upwards(netlink_, before_, nic);
  } catch (const std::exception& error) {
    sys::log_line(sys::LogLevel::error, error.what());
  }
}

}  // namespace syngate::dataplane
