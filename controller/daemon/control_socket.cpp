#include "daemon/control_socket.hpp"

#include <fcntl.h>
#include <sys/stat.h>
#include <sys/un.h>

#include "daemon/request.hpp"
#include "sys/error.hpp"

namespace syngate::daemon {
namespace {

std::shared_ptr<const sys::Fd> open_control_socket(const std::string& run_dir,
                                                   const std::string& name) {
  const std::string action = "listen on " + control_path(run_dir, name);
  const ControlAddress address(run_dir, name);
  const int fd =
      sys::check(::socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0), action);
  auto socket = std::make_shared<const sys::Fd>(fd);
  ::unlink(control_path(run_dir, name).c_str());
  // On Linux the file takes the mode that the socket has before it is bound.
  sys::check(::fchmod(fd, 0600), action);
  sys::check(::bind(fd, address.get().get(), address.get().size()), action);
  sys::check(::listen(fd, SOMAXCONN), action);
  return socket;
}

}  // namespace

ControlAddress::ControlAddress(const std::string& run_dir, const std::string& name)
    : folder_(::open(run_dir.c_str(), O_PATH | O_DIRECTORY | O_CLOEXEC)),
      address_(sys::SocketAddress::of_path(
          control_path(control_path(run_dir, name).size() < sizeof(sockaddr_un::sun_path)
                           ? run_dir
                           : "/proc/self/fd/" + std::to_string(folder_.get()),
                       name))) {}

ControlServer::ControlServer(Reactor& reactor, const std::string& run_dir,
                             RequestServer::Handler handler, sys::Fd inherited,
                             const std::string& name)
    : path_(control_path(run_dir, name)),
      server_(reactor,
              inherited ? std::make_shared<const sys::Fd>(std::move(inherited))
                        : open_control_socket(run_dir, name),
              {.end = "\n",
               .longest = max_request_size,
               .root_only = true,
               .handler = std::move(handler)}) {}

ControlServer::~ControlServer() {
  if (!path_.empty()) ::unlink(path_.c_str());
}

void ControlServer::stop_listening() {
  path_.clear();
  server_.stop_listening();
}

}  // namespace syngate::daemon
