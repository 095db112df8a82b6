// A Tcb's way to its peer.
#pragma once

#include <cstdint>

#include "syngate/stream.hpp"
#include "wire/large_frame.hpp"
#include "wire/link_header.hpp"

namespace syngate::tcp {

class Path {
 public:
  virtual ~Path() = default;
  /// Room for a frame; empty if none can be sent now.
  virtual MutableBytes room() = 0;
  virtual void send(std::size_t length) = 0;
  /// These two follow a room() that gave some. send_large() then stands in for send().
  [[nodiscard]] virtual bool takes_large_frames() const = 0;
  virtual void send_large(const wire::LargeFrame& frame) = 0;
  /// Valid once room() has given some.
  [[nodiscard]] virtual const wire::LinkHeader& link() const = 0;
  virtual std::uint16_t mtu() = 0;
  /// The most that the MSS option may say, whatever the MTU.
  [[nodiscard]] virtual std::uint16_t advmss() const = 0;
  /// A retransmission timeout suggests that the next hop has changed (RFC 1122 3.3.1.4).
  virtual void recheck_next_hop() = 0;
};

}  // namespace syngate::tcp
