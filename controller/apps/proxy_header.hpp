// The PROXY protocol's version 2 header, which tells a backend who its client is.
#pragma once

#include <array>
#include <cstdint>

#include "syngate/stream.hpp"

namespace syngate::apps {

using ProxyHeaderRoom = std::array<std::uint8_t, 52>;

/// Writes the header for a connection that `flow.remote` opened, and returns the part used.
Bytes write_proxy_header(const Flow& flow, ProxyHeaderRoom& room);

}  // namespace syngate::apps
