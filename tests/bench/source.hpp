// A server of the test pattern behind an impaired link: Linux, or the relay before it.
#pragma once

#include <chrono>
#include <optional>

#include "rig.hpp"

namespace syngate::bench {

class Source {
 public:
  enum class Stack : std::uint8_t { syngate, kernel };

  /// On `rival_port`, Linux always serves with CUBIC.
  static constexpr std::uint16_t rival_port = 81;
  static constexpr const char* second_client = "198.18.0.3";

  /// Port 80 sends `size` bytes once it has had one, with Fast Open and MPTCP for those who ask.
  Source(Stack stack, const std::string& congestion, std::size_t size = std::size_t{1} << 40);

  [[nodiscard]] const net::Network& network() const { return network_; }
  /// Has MPTCP clients open a subflow from `second_client` too.
  void add_second_path() const;
  /// Connects and asks for the pattern.
  [[nodiscard]] net::Socket request(const net::SocketOptions& options,
                                    const std::string& to = net::endpoint(net::server_v4,
                                                                          80)) const;
  /// The Mbit/s of a download, from its first SYN on.
  [[nodiscard]] double download(std::chrono::milliseconds time, bool mptcp = false,
                                std::uint16_t port = 80) const;

 private:
  net::Network network_{{.impaired = true}};
  std::optional<net::Server> server_;
  std::optional<net::Server> rival_;
  std::optional<net::Daemon> daemon_;
};

/// Reads once, checks the bytes against the pattern from `offset` on, and returns their count.
std::size_t receive_checked(const net::Socket& socket, std::size_t offset);

}  // namespace syngate::bench
