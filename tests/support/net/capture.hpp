// Packet capture. Capture at the peer: a device's own XDP and AF_XDP frames are not seen on it.
#pragma once

#include <string>
#include <vector>

#include "net/fd.hpp"
#include "net/network.hpp"

namespace syngate::net {

/// Holds both directions from its construction on, up to 32 MiB of kernel memory between reads.
class Capture {
 public:
  explicit Capture(const Device& device);

  /// Every frame so far, in order.
  const std::vector<Frame>& frames();
  /// What `tcpdump -nn -v` prints for the frames that match `filter`.
  std::string decode(const std::string& filter = "tcp");

 private:
  const Namespace& where_;
  Fd socket_;
  std::vector<Frame> frames_;
};

/// A raw socket for all frames of a device.
Fd packet_socket(const Device& device);

/// Sends one frame out of `device`.
void send_frame(const Device& device, const Frame& frame);

}  // namespace syngate::net
