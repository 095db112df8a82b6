// Options of the kernel sockets that streams are relayed to.
#pragma once

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/socket.h>

#include <cerrno>

namespace syngate::apps {

/// While this is on, closing sends a reset, also when the process is killed.
inline void set_reset_on_close(int socket, bool on) {
  const linger value{.l_onoff = on ? 1 : 0, .l_linger = 0};
  setsockopt(socket, SOL_SOCKET, SO_LINGER, &value, sizeof value);
}

/// Otherwise the kernel takes the last byte of urgent data out of the stream.
inline void keep_urgent_data(int socket) {
  const int on = 1;
  setsockopt(socket, SOL_SOCKET, SO_OOBINLINE, &on, sizeof on);
}

/// For options that only tune, and that a Unix socket refuses.
inline void tune_tcp(int socket, int option, int value) {
  setsockopt(socket, IPPROTO_TCP, option, &value, sizeof value);
}

inline bool is_exhaustion(int code) {
  return code == EMFILE || code == ENFILE || code == ENOBUFS || code == ENOMEM || code == ENOSPC ||
         code == EADDRNOTAVAIL;
}

}  // namespace syngate::apps
