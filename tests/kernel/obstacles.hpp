// Asks a daemon about its first service's obstacles, and tries its ports.
#pragma once

#include <nlohmann/json.hpp>

#include "site.hpp"
#include "sys/error.hpp"

namespace syngate::kernel_test {

/// A line for each entry of `status` that has one: "ENDPOINT: OBSTACLE". Link-local addresses are
/// left out.
inline std::string obstacles(const net::Daemon& daemon) {
  std::string lines;
  const nlohmann::json status = daemon.json({"status"});
  for (const auto& listener : status["services"][0]["listeners"]) {
    const std::string endpoint = listener["endpoint"];
    if (listener["obstacle"].is_null() || endpoint.starts_with("[fe80")) continue;
    lines += endpoint + ": " + listener["obstacle"].get<std::string>() + "\n";
  }
  return lines;
}

/// For a client that must not be served. It gives up soon, since nothing will come.
inline bool gets_an_echo(const net::Namespace& client, const std::string& source,
                         const std::string& to) {
  try {
    return net::Socket::connect(client, to, {.source = source, .timeout = 200ms}).echo("x") == "x";
  } catch (const sys::Error&) {
    return false;
  }
}

/// Connects once, and tells whether that was by the gate's cookie.
inline bool connects_statelessly(const net::Network& network, const net::Daemon& daemon,
                                 const std::string& to) {
  const std::uint64_t before = daemon.counter("kernel_cookie");
  EXPECT_EQ(net::Socket::connect(network.client, to).echo("ping"), "ping") << to;
  return daemon.counter("kernel_cookie") > before;
}

}  // namespace syngate::kernel_test
