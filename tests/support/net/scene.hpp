// A network with a daemon in it, and words to configure it.
#pragma once

#include <gmock/gmock.h>

#include <cstdint>
#include <string>

#include "net/daemon.hpp"
#include "net/features.hpp"
#include "net/load.hpp"
#include "net/transfer.hpp"

namespace syngate::net {

using namespace std::chrono_literals;
using testing::HasSubstr;
using testing::Not;

inline constexpr const char* second_client_v4 = "198.18.0.3";
inline constexpr const char* second_server_v4 = "198.18.0.4";

/// Lines for `more`.
inline constexpr const char* always_stateless = "syn_cookies = 'always'\n";
inline constexpr const char* with_fastopen = "fastopen = true\n";
inline constexpr const char* with_mptcp = "mptcp = true\n";

/// A [[service]] named "pPORT".
std::string service(std::uint16_t port, const std::string& backend, const std::string& more = {});
/// A [[forward]] named "fPORT", from 127.0.0.1:PORT in the daemon's namespace.
std::string forward(std::uint16_t port, const std::string& to, const std::string& more = {});

/// The same service twice: with stateful handshakes on port 80, and stateless on port 81.
std::string in_both_modes(const std::string& backend, const std::string& more = {});
inline constexpr std::uint16_t stateful_port = 80;
inline constexpr std::uint16_t stateless_port = 81;
inline constexpr std::array both_ports = {stateful_port, stateless_port};

/// syngate serves, and Linux is the client.
struct ServerScene {
  explicit ServerScene(const std::string& config, const NetworkOptions& network = {},
                       const DaemonOptions& options = {})
      : net(network), daemon(net.server, config, options) {}

  [[nodiscard]] Socket connect(std::uint16_t port, const SocketOptions& options = {},
                               const std::string& address = server_v4) const {
    return Socket::connect(net.client, endpoint(address, port), options);
  }
  /// Runs curl with these arguments in the client's namespace, and returns its output.
  [[nodiscard]] std::string curl(const std::string& arguments) const {
    return net.client.sh("curl -sS --noproxy '*' --max-time 60 " + arguments);
  }

  Network net;
  Daemon daemon;
};

/// syngate is the client, and Linux serves.
struct ClientScene {
  explicit ClientScene(const std::string& config)
      : net({.impaired = true}), daemon(net.client, config, {.interface = client_device}) {}

  /// As a local program connects to a forward.
  [[nodiscard]] Socket connect(std::uint16_t port) const {
    return Socket::connect(net.client, endpoint("127.0.0.1", port));
  }

  Network net;
  Daemon daemon;
};

/// Sends `size` bytes of the pattern and its end, and expects them back.
testing::AssertionResult echoes(const Socket& socket, std::size_t size = 50'000);
/// One short exchange, which leaves the connection open.
testing::AssertionResult answers(const Socket& socket);
/// Waits for a counter of the kernel.
testing::AssertionResult counts(const Namespace& where, const char* name, std::uint64_t least = 1);
/// Waits for a number in `stats`, named as for Daemon::counter, to have this value.
testing::AssertionResult settles(const Daemon& daemon, const std::string& name,
                                 std::uint64_t value);

}  // namespace syngate::net
