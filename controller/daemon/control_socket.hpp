// The control socket: where it is, and its listening end.
#pragma once

#include <string>

#include "daemon/request_server.hpp"
#include "sys/fd.hpp"
#include "sys/socket_address.hpp"

namespace syngate::daemon {

inline const std::string control_socket = "control.sock";
/// Where a retired process lists its connections.
inline std::string retired_socket(unsigned generation) {
  return "retired-" + std::to_string(generation) + ".sock";
}

inline std::string control_path(const std::string& run_dir,
                                const std::string& name = control_socket) {
  return run_dir + "/" + name;
}

/// Works for a folder of any length, although a socket address holds only 107 bytes.
class ControlAddress {
 public:
  explicit ControlAddress(const std::string& run_dir, const std::string& name = control_socket);
  [[nodiscard]] const sys::SocketAddress& get() const { return address_; }

 private:
  sys::Fd folder_;
  sys::SocketAddress address_;
};

class ControlServer {
 public:
  /// Replaces a socket that is there, so the caller must hold the folder's lock. An `inherited`
  /// socket is used in its place.
  ControlServer(Reactor& reactor, const std::string& run_dir, RequestServer::Handler handler,
                sys::Fd inherited = {}, const std::string& name = control_socket);
  /// Removes the socket.
  ~ControlServer();

  [[nodiscard]] int socket() const { return server_.socket(); }
  /// Leaves the socket to another process.
  void stop_listening();

 private:
  std::string path_;
  RequestServer server_;
};

}  // namespace syngate::daemon
