// The control socket: where it is, and its listening end.
#pragma once

#include <string>

#include "daemon/request_server.hpp"
#include "sys/fd.hpp"
#include "sys/socket_address.hpp"

namespace syngate::daemon {

inline std::string control_path(const std::string& run_dir) { return run_dir + "/control.sock"; }

/// Works for a folder of any length, although a socket address holds only 107 bytes.
class ControlAddress {
 public:
  explicit ControlAddress(const std::string& run_dir);
  [[nodiscard]] const sys::SocketAddress& get() const { return address_; }

 private:
  sys::Fd folder_;
  sys::SocketAddress address_;
};

class ControlServer {
 public:
  /// Replaces a socket that is there, so the caller must hold the folder's lock.
  ControlServer(Reactor& reactor, const std::string& run_dir, RequestServer::Handler handler);
  /// Removes the socket.
  ~ControlServer();

 private:
  std::string path_;
  RequestServer server_;
};

}  // namespace syngate::daemon
