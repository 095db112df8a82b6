// The bytes of a bulk transfer. They are computed once and repeat, because computing each anew
// would cost the backend more than the relay that is being measured.
#pragma once

#include "net/socket.hpp"

namespace syngate::bench {

/// Sends `size` bytes and the end of the stream.
void send_tape(const net::Socket& socket, std::size_t size);
/// Reads to the end of the stream, and returns its size. Throws at a wrong byte or a reset.
std::size_t receive_tape(const net::Socket& socket);

}  // namespace syngate::bench
