// Runs a test for the engine and for a kernel service, each calm and stateless.
#pragma once

#include <fmt/core.h>

#include "fixture.hpp"

namespace syngate::runtime_test {

class BothBackends : public Bed, public testing::WithParamInterface<std::tuple<bool, bool>> {
 protected:
  static bool kernel() { return std::get<0>(GetParam()); }
  static bool stateless() { return std::get<1>(GetParam()); }

  /// Serves an echo on port 80. `top` holds top-level keys, and `more` the service's.
  void serve(const std::string& top = {}, const std::string& more = {},
             const std::string& listen = "':80'") {
    daemon.reset();
    if (kernel() && !listener_) listener_.emplace(network.server, "[::]:80", net::serve_echo);
    start(fmt::format("{}\n[[service]]\nname = 'web'\nlisten = {}\nbackend = '{}'\n{}{}\n", top,
                      listen, kernel() ? "kernel" : "echo",
                      stateless() ? net::always_stateless : "", more));
    if (kernel()) ASSERT_TRUE(daemon->guards_a_listener());
  }

  /// Connections that the gate has seen open, in the test's mode.
  [[nodiscard]] std::uint64_t opened() const {
    return daemon->counter(
        fmt::format("/gate/{}{}", kernel() ? "kernel_" : "", stateless() ? "cookie" : "syn"));
  }

  /// An echo that the gate has guarded, and whose handshake lost nothing.
  testing::AssertionResult serves(const std::string& address,
                                  const net::SocketOptions& options = {}) const {
    const std::uint64_t before = opened();
    const std::uint64_t repeated = network.client.counter("TcpExtTCPSynRetrans");
    auto result = net::echoes(Socket::connect(network.client, net::endpoint(address, 80), options));
    if (!result) return result << " at " << address;
    if (opened() == before) return testing::AssertionFailure() << address << " was not guarded";
    // An emulated guest can take longer over a SYN than its sender waits.
    if (!net::is_emulated() && network.client.counter("TcpExtTCPSynRetrans") != repeated) {
      return testing::AssertionFailure() << "the SYN to " << address << " had to be repeated";
    }
    return result;
  }

 private:
  std::optional<net::Server> listener_;
};

inline std::string backend_and_mode(const testing::TestParamInfo<std::tuple<bool, bool>>& info) {
  return std::string(std::get<0>(info.param) ? "Kernel" : "Engine") +
         (std::get<1>(info.param) ? "Stateless" : "Calm");
}

// NOLINTBEGIN(bugprone-macro-parentheses): the argument names a class.
#define SYNGATE_ON_BOTH_BACKENDS(suite)                                                 \
  INSTANTIATE_TEST_SUITE_P(, suite, testing::Combine(testing::Bool(), testing::Bool()), \
                           backend_and_mode)
// NOLINTEND(bugprone-macro-parentheses)

}  // namespace syngate::runtime_test
