#include "kernel/namespace_lock.hpp"

#include <fmt/core.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include <cstddef>

#include "sys/error.hpp"
#include "sys/log.hpp"

namespace syngate::kernel {

// An abstract socket's name belongs to the network namespace, and goes with its process.
sys::Fd lock_namespace() {
  constexpr std::string_view action = R"(serve backend = "kernel")";
  constexpr std::string_view name = "syngate/kernel-services";
  sockaddr_un address{.sun_family = AF_UNIX};
  name.copy(&address.sun_path[1], name.size());
  const auto* const named = reinterpret_cast<const sockaddr*>(&address);
  constexpr socklen_t size = offsetof(sockaddr_un, sun_path) + 1 + name.size();

  sys::Fd socket(
      sys::check(::socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0), action));
  if (::bind(socket.get(), named, size) == 0) {
    sys::check(::listen(socket.get(), SOMAXCONN), action);
    return socket;
  }
  if (errno != EADDRINUSE) throw sys::Error(action, errno);

  // Any user can take such a name, which must not keep the daemon from starting.
  ucred holder{};
  socklen_t length = sizeof holder;
  const bool known = ::connect(socket.get(), named, size) == 0 &&
                     ::getsockopt(socket.get(), SOL_SOCKET, SO_PEERCRED, &holder, &length) == 0;
  if (known && (holder.uid == 0 || holder.uid == ::geteuid())) {
    throw sys::Error(
        action,
        fmt::format("another daemon (pid {}) has kernel services in this network namespace",
                    holder.pid),
        "Give one daemon all kernel services, since they share the namespace's settings.");
  }
  sys::log(sys::LogLevel::warning,
           "another user's process holds the socket @{}, so a second daemon with kernel services "
           "would go unnoticed",
           name);
  return socket;
}

}  // namespace syngate::kernel
