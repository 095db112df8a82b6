// What is left after a socket has been asked to send.
#pragma once

#include <cstdint>

namespace syngate::xsk {

enum class Backlog : std::uint8_t {
  none,
  busy,  ///< The device has not taken everything: flush again shortly.
  down,  ///< The interface is down. Frames beyond the socket's room are dropped.
};

}  // namespace syngate::xsk
