// Facts about a network interface.
#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "syngate/address.hpp"
#include "wire/link_header.hpp"

namespace syngate::sys {

class Netlink;

inline constexpr int loopback_index = 1;

struct Link {
  std::string name;
  int index = 0;
  wire::Mac mac{};
  unsigned mtu = 0;
  bool ethernet = false;
  bool resolves = true;  ///< It uses ARP and neighbour discovery.
  bool up = false;
  bool carrier = false;
  std::string kind;    ///< Of a virtual device, such as "veth".
  std::string driver;  ///< Empty if the device does not say.
  /// Receive queues in use now. Attaching an XDP program may change it.
  unsigned queues = 1;
  unsigned tx_queues = 1;
  /// How `ethtool -L` sets the queues.
  enum class Channels : std::uint8_t { fixed, combined, separate } channels = Channels::fixed;
  unsigned rx_ring = 0;  ///< The places in each of the NIC's receive rings, if it says.

  int master = 0;  ///< The bond, bridge or VRF whose port it is.
  int lower = 0;  ///< What a VLAN, macvlan or ipvlan device rests on, if that is in this namespace.
  std::uint16_t vlan = 0;  ///< A VLAN device's id.
  std::uint32_t vrf_table = 0;
  bool veth_without_tso = false;  ///< Only NetworkMonitor finds this out.
  bool filters_ports = false;  ///< A bridge that blocks or retags frames, by STP or VLAN filtering.

  [[nodiscard]] bool carries_frames() const { return up && carrier; }
  friend bool operator==(const Link&, const Link&) = default;
};

/// By index.
using Links = std::map<int, Link>;

/// Every device of the namespace, as read_link() gives it.
Links read_links(Netlink& netlink);
/// Whether frames that arrive on `index` can reach the host through the device `upper`.
bool rests_on(const Links& links, int upper, int index);
/// Null if there is none.
const Link* link_named(const Links& links, std::string_view name);

/// How a device rests on another.
struct Stacking {
  std::uint16_t vlan = 0;  ///< The innermost tag that its frames have on the lower one, or 0.
  bool direct = true;      ///< Only VLAN devices lie between, so all of its frames pass there.
};
std::optional<Stacking> stacking(const Links& links, int upper, int index);

/// The MTU of each VLAN device that is up and rests on the device `index`, by its id.
std::map<std::uint16_t, unsigned> vlans_above(const Links& links, int index);

/// Throws an Error with ENODEV, which lists the interfaces, if there is no such one.
Link find_link(const std::string& name);

/// What netlink alone says, so without the driver's name, ring or true count of queues.
Link read_link(Netlink& netlink, int index);

/// Throws Error.
void set_mtu(Netlink& netlink, const Link& link, unsigned mtu);

/// The addresses that an interface can use now: those still being checked for duplicates are not.
std::vector<Address> link_addresses(int index);

struct LinkAddress {
  Address address;
  int device = 0;
  /// Secondary in IPv4, or deprecated in IPv6: a source only where there is no other.
  bool reluctant = false;

  friend bool operator==(const LinkAddress&, const LinkAddress&) = default;
};

/// The same for all devices, with what the choice of a source needs.
std::vector<LinkAddress> read_addresses(Netlink& netlink);

}  // namespace syngate::sys
