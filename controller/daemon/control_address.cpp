#include "daemon/control_address.hpp"

#include <fcntl.h>
#include <sys/un.h>

namespace syngate::daemon {

ControlAddress::ControlAddress(const std::string& run_dir)
    : folder_(::open(run_dir.c_str(), O_PATH | O_DIRECTORY | O_CLOEXEC)),
      address_(sys::SocketAddress::of_path(
          control_path(control_path(run_dir).size() < sizeof(sockaddr_un::sun_path)
                           ? run_dir
                           : "/proc/self/fd/" + std::to_string(folder_.get())))) {}

}  // namespace syngate::daemon
