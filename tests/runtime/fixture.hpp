// What the tests of this folder share.
#pragma once

#include <gmock/gmock.h>
#include <sys/resource.h>

#include <filesystem>
#include <optional>
#include <string>

#include "net/scene.hpp"

namespace syngate::runtime_test {

using net::Ending;
using net::forward;
using net::service;
using net::Socket;
using net::Transfer;

inline constexpr std::size_t mebibyte = 1 << 20;

class Bed : public testing::Test {
 protected:
  explicit Bed(const net::NetworkOptions& options = {}) : network(options) {}

  void start(const std::string& config) { daemon.emplace(network.server, config); }

  /// To a service, from the client's namespace.
  [[nodiscard]] Socket call(std::uint16_t port, const net::SocketOptions& options = {}) const {
    return Socket::connect(network.client, net::endpoint(net::server_v4, port), options);
  }
  /// To a forward, from the daemon's namespace.
  [[nodiscard]] Socket call_local(std::uint16_t port) const {
    return Socket::connect(network.server, net::endpoint("127.0.0.1", port));
  }

  /// Whether a connection is reset before a byte arrives, which may be before connect() returns.
  template <typename Connect>
  static bool is_reset(Connect connect) {
    try {
      return net::receive_pattern(connect()) == Transfer{0, Ending::reset};
    } catch (const sys::Error& error) {
      return error.code() == ECONNRESET;
    }
  }

  /// Waits until a port of the server takes connections.
  [[nodiscard]] bool opens(const std::string& to) const {
    return net::eventually([&] {
      try {
        return Socket::connect(network.client, to).fd() >= 0;
      } catch (const sys::Error&) {
        return false;
      }
    });
  }

  /// Sets the daemon's soft limit of descriptors, and returns the earlier one.
  rlim_t limit_descriptors(rlim_t most) {
    rlimit limit{};
    sys::check(prlimit(daemon->process().id(), RLIMIT_NOFILE, nullptr, &limit), "read a limit");
    const rlim_t earlier = std::exchange(limit.rlim_cur, most);
    sys::check(prlimit(daemon->process().id(), RLIMIT_NOFILE, &limit, nullptr), "set a limit");
    return earlier;
  }

  rlim_t lowest_free_descriptor() {
    const auto folder =
        std::filesystem::path("/proc") / std::to_string(daemon->process().id()) / "fd";
    rlim_t number = 0;
    while (std::filesystem::is_symlink(folder / std::to_string(number))) ++number;
    return number;
  }

  [[nodiscard]] bool all_closed() const {
    return net::eventually([&] { return daemon->counter("/usage/connections") == 0; });
  }

  net::Network network;
  std::optional<net::Daemon> daemon;
};

}  // namespace syngate::runtime_test
