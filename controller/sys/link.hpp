// Facts about a network interface.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "syngate/address.hpp"
#include "wire/link_header.hpp"

namespace syngate::sys {

class Netlink;

struct Link {
  std::string name;
  int index = 0;
  wire::Mac mac{};
  unsigned mtu = 0;
  bool ethernet = false;
  bool up = false;
  bool carrier = false;
  std::string kind;    ///< Of a virtual device, such as "veth".
  std::string driver;  ///< Empty if the device does not say.
  /// Receive queues in use now. Attaching an XDP program may change it.
  unsigned queues = 1;
  unsigned tx_queues = 1;
  bool merges_frames = false;  ///< Generic receive offload is on.

  friend bool operator==(const Link&, const Link&) = default;
};

/// Runs one of the commands of linux/ethtool.h. False if the driver does not answer it.
bool ask_ethtool(const Link& link, void* command);

/// Throws an Error with ENODEV, which lists the interfaces, if there is no such one.
Link find_link(const std::string& name);

/// What netlink alone says, so without the driver's name, offloads or true count of queues.
Link read_link(Netlink& netlink, int index);

/// The addresses that an interface can use now: those still being checked for duplicates are not.
std::vector<Address> link_addresses(int index);
std::vector<Address> link_addresses(Netlink& netlink, int index);

struct LinkAddress {
  Address address;
  /// Secondary in IPv4, or deprecated in IPv6: a source only where there is no other.
  bool reluctant = false;

  friend bool operator==(const LinkAddress&, const LinkAddress&) = default;
};

/// The same addresses, with what the choice of a source needs.
std::vector<LinkAddress> read_addresses(Netlink& netlink, int index);

}  // namespace syngate::sys
