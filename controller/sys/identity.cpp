#include "sys/identity.hpp"

#include <sys/socket.h>

#include "sys/fd.hpp"
#include "sys/file.hpp"

namespace syngate::sys {

std::string boot_id() {
  const std::string text = read_file("/proc/sys/kernel/random/boot_id", 256).value_or("unknown");
  return text.substr(0, text.find('\n'));
}

std::uint64_t namespace_cookie() {
  const Fd socket(::socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0));
  std::uint64_t cookie = 0;
  socklen_t size = sizeof cookie;
  // A kernel without this option is too old for the gate to have run.
  ::getsockopt(socket.get(), SOL_SOCKET, SO_NETNS_COOKIE, &cookie, &size);
  return cookie;
}

}  // namespace syngate::sys
