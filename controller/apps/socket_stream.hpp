// A kernel socket as a Stream, so that a backend can serve a client on this host.
#pragma once

#include "syngate/loop.hpp"
#include "sys/fd.hpp"

namespace syngate::apps {

/// `socket` is connected and non-blocking, and resets on close. Each direction has a buffer of at
/// most 16 KiB.
StreamPtr socket_stream(Loop& loop, sys::Fd socket, const Flow& flow);

}  // namespace syngate::apps
