// A device's driver, queues and offloads, as ethtool shows and changes them.
#pragma once

#include <map>
#include <optional>
#include <string>
#include <string_view>

#include "sys/link.hpp"

namespace syngate::sys {

/// The kernel's names, which `ethtool -K` takes too.
namespace offload {
inline constexpr std::string_view lro = "rx-lro";
inline constexpr std::string_view hardware_gro = "rx-gro-hw";
inline constexpr std::string_view strip_tag = "rx-vlan-hw-parse";
inline constexpr std::string_view strip_service_tag = "rx-vlan-stag-hw-parse";
inline constexpr std::string_view tso = "tx-tcp-segmentation";
}  // namespace offload

struct Offload {
  bool on = false;
  bool fixed = false;
};
using Offloads = std::map<std::string, Offload, std::less<>>;

/// Speaks of the devices in the network namespace of the socket that it borrows.
class Ethtool {
 public:
  explicit Ethtool(const Netlink& netlink);

  /// Fills in what the driver says of its name, its queues and its receive ring.
  void complete(Link& link) const;
  [[nodiscard]] bool has_tso(const Link& link) const;
  /// Empty for a device that is gone.
  [[nodiscard]] Offloads offloads(const Link& link) const;
  /// Throws Error.
  void set(const Link& link, std::string_view offload, bool on) const;

 private:
  /// False if the driver does not answer the command.
  bool ask(const Link& link, void* command) const;
  [[nodiscard]] std::vector<std::string> offload_names(const Link& link) const;

  int socket_;
};

/// What a driver can do with XDP in its present set-up.
struct XdpSupport {
  bool native = false;
  bool redirect = false;
  bool transmit = false;  ///< On a veth end: its peer takes the frames that XDP sends.
  bool several_buffers = false;
};

/// In the caller's network namespace. None before Linux 6.3, whose drivers do not say.
std::optional<XdpSupport> xdp_support(const Link& link);

}  // namespace syngate::sys
