// What a Fast Open client offers, and what it learns from the answer (RFC 7413 4.1.3 and 4.2).
#pragma once

#include "engine/environment.hpp"
#include "tcp/tcb.hpp"

namespace syngate::engine {

/// Adds to `how` a cookie and room for data, or a cookie request, or nothing on a blocked path.
void plan_fastopen(CookieCache& cache, tcp::Context& context, const Flow& flow, Duration wait,
                   tcp::ActiveOpen& how);

/// Call once, when the handshake has ended, well or not.
void learn_fastopen(CookieCache& cache, tcp::Context& context, const tcp::Tcb& tcb);

/// Keeps the next SYN's data within a path MTU that the connection has discovered.
void learn_path_mtu(CookieCache& cache, const tcp::Tcb& tcb);

}  // namespace syngate::engine
