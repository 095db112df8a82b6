// Decides on which devices and at which hook the gate runs. It reads and changes nothing itself.
#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "dataplane/attachment.hpp"
#include "dataplane/topology.hpp"

namespace syngate::dataplane {

/// What speaks against XDP on an interface.
struct Obstacle {
  enum class Kind : std::uint8_t {
    unsuited,  ///< The gate would attach, but cost other traffic dearly or miss some clients.
    absent,    ///< The kernel is expected to refuse, or has.
    harmful,   ///< The gate must not attach, even if it is told to.
  };
  Kind kind = Kind::absent;
  std::string cause;
  std::string remedy;  ///< What would allow native XDP. Empty if nothing would.
};

struct OffloadToStop {
  sys::Link link;
  std::string_view name;
  std::string_view reason;
};

/// How workers may bind AF_XDP sockets to the interface.
struct SocketTerms {
  sys::Link link;
  bool zero_copy = false;  ///< The driver is known to do that right.
};

struct Placement {
  AttachMode mode = AttachMode::tc;  ///< Never `automatic`.
  /// The interface itself, or in native mode the devices below it.
  std::vector<sys::Link> hooks;
  /// For each device on which a program of the gate sees frames, its flags of abi/device.h.
  std::map<int, std::uint32_t> words;
  /// Why `automatic` or `native` became `tc`, or what is wrong with the mode that was asked for.
  std::optional<Obstacle> obstacle;
  std::vector<OffloadToStop> before_attaching;
  /// Changing these resets some NICs, which is not worth it before the driver has taken the gate.
  std::vector<OffloadToStop> after_attaching;
  /// None if frames go through the workers' rings.
  std::optional<SocketTerms> sockets;
};

Placement place(const Topology& topology, AttachMode wanted);

/// Its MTU is too large for its driver's XDP, which does not refuse it.
bool drops_frames_under_xdp(const Device& nic);

/// For a device that refused native XDP with the kernel's `words`.
Obstacle refusal(const Device& device, std::string_view words);

/// The command that gives a device `count` receive queues.
std::string set_queues_command(const sys::Link& link, unsigned count);

}  // namespace syngate::dataplane
