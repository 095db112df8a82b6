// What the gate is told about a service and about the host.
#pragma once

#include <chrono>
#include <cstdint>
#include <map>
#include <optional>
#include <vector>

#include "engine/environment.hpp"
#include "syngate/address.hpp"
#include "syngate/options.hpp"
#include "wire/prefix.hpp"

namespace syngate::dataplane {

using engine::ServiceId;
/// An interface's place among those of one gate.
using InterfaceId = std::uint8_t;

struct Listener {
  /// None: every address of the host. An unspecified one: every address of that family.
  std::optional<Address> address;
  std::uint16_t port = 0;
};

struct Service {
  std::vector<Listener> listen;
  bool kernel = false;  ///< `backend = "kernel"`
  ListenOptions options;
  std::uint32_t fastopen_pending = 1024;
  std::vector<Prefix> allow;  ///< Empty: every source. A prefix covers only its own family.
  std::vector<Prefix> deny;   ///< Wins over `allow`.

  bool always_stateless = false;
  /// Otherwise it is stateless above either threshold, and until it has been under half of both
  /// for `stateless_hold`.
  std::uint32_t syn_rate_threshold = 10'000;
  std::uint32_t half_open_threshold = 1024;
  std::chrono::milliseconds stateless_hold{5000};
};

/// Ids lie below SG_MAX_SERVICES.
using Services = std::map<ServiceId, Service>;

struct ServiceState {
  bool stateless = false;
  std::uint32_t pending = 0;
  std::uint32_t pending_limit = 0;
  std::uint32_t half_open = 0;
  bool refusing = false;
};

using Vlans = std::vector<std::uint16_t>;

struct HostFacts {
  unsigned mtu = 1500;
  std::vector<Address> addresses;           ///< Those that the host accepts on the interface.
  std::vector<Address> broadcasts;          ///< Of its IPv4 subnets. The gate never answers them.
  wire::Mac mac{};                          ///< All zeros: frames to any address are the host's.
  std::vector<wire::Mac> other_macs;        ///< Of the devices above and below the interface.
  std::map<std::uint16_t, unsigned> vlans;  ///< The MTU of each VLAN device above it, by id.
  std::uint16_t own_vlan = 0;               ///< Its id, if it is a VLAN device itself.
  std::pair<std::uint16_t, std::uint16_t> ephemeral_ports{};  ///< The first and the last.
};

}  // namespace syngate::dataplane
