// Where the control socket is.
#pragma once

#include <string>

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

}  // namespace syngate::daemon
