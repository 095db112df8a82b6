// What some supported kernels lack. Each is probed, since distributions backport.
#pragma once

namespace syngate::dataplane {

/// Linux 6.2. False also where MPTCP is off.
bool has_fastopen_on_mptcp_listeners();

/// Whether a TCP listener can be given a connection for syngate's own SYN cookie (Linux 6.9).
bool takes_foreign_cookies();

}  // namespace syngate::dataplane
