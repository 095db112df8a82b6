// Packet capture. Capture at the peer: a device's own XDP and AF_XDP frames are not seen on it.
#pragma once

#include <string>
#include <vector>

#include "net/network.hpp"
#include "sys/fd.hpp"

namespace syngate::net {

/// Holds both directions from its construction on, up to 32 MiB of kernel memory between reads.
class Capture {
 public:
  explicit Capture(const Device& device);

  /// Every frame so far, in order.
  const std::vector<Frame>& frames();
  /// Those that match `filter`, as tcpdump prints them.
  std::string decode(const std::string& filter = "tcp");

 private:
  const Namespace& where_;
  sys::Fd socket_;
  std::vector<Frame> frames_;
};

/// What `tcpdump -nn -v`, run in `where`, prints for the frames that match `filter`.
std::string decode(const Namespace& where, const std::vector<Frame>& frames,
                   const std::string& filter);

enum class Traffic : std::uint8_t { both, send_only };

/// A raw socket for all frames of a device.
sys::Fd packet_socket(const Device& device, Traffic traffic = Traffic::both);

/// Sends one frame out of `device`.
void send_frame(const Device& device, const Frame& frame);

}  // namespace syngate::net
