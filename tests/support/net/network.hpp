// The usual test network: a client and a server namespace, with no route out.
//
//   client: cli0 198.18.0.1/24, 2001:db8::1/64  <-- veth, or a Link -->  server: srv0 .2, ::2
#pragma once

#include <array>
#include <chrono>
#include <cstdint>
#include <memory>
#include <string>

#include "net/link.hpp"
#include "net/namespace.hpp"

namespace syngate::net {

inline constexpr const char* client_device = "cli0";
inline constexpr const char* server_device = "srv0";
inline constexpr const char* client_v4 = "198.18.0.1";
inline constexpr const char* server_v4 = "198.18.0.2";
inline constexpr const char* client_v6 = "2001:db8::1";
inline constexpr const char* server_v6 = "2001:db8::2";

/// "198.18.0.2:80" or "[2001:db8::2]:80".
std::string endpoint(const std::string& address, std::uint16_t port);

/// One end of a veth pair.
struct Device {
  const Namespace& where;
  std::string name;

  [[nodiscard]] int index() const;
  [[nodiscard]] std::array<std::uint8_t, 6> mac() const;
};

struct VethOptions {
  unsigned queues = 1;
  unsigned mtu = 1500;
  bool offloads = false;  ///< Leaves them as `ip link add` sets them.
};

/// Makes a pair, up and without addresses. Without offloads, both ends finish their checksums and
/// accept XDP_TX frames, and neither merges segments, so every frame is as it would be on a wire.
void add_veth(const Device& a, const Device& b, const VethOptions& options = {});

/// From its next frame on, the device takes what has arrived only at this interval, in one batch.
void defer_receiving(const Device& device, std::chrono::microseconds interval);

struct NetworkOptions {
  unsigned queues = 1;
  unsigned mtu = 1500;
  bool impaired = false;  ///< Puts a Link between the two.
  bool offloads = false;
};

/// The client also owns the load generator's source prefixes, and the server routes to them.
class Network {
 public:
  explicit Network(const NetworkOptions& options = {});

  /// Throws unless the network is `impaired`.
  [[nodiscard]] Link& link() const;
  [[nodiscard]] Device client_end() const { return {client, client_device}; }
  [[nodiscard]] Device server_end() const { return {server, server_device}; }

  Namespace client;
  Namespace server;

 private:
  std::unique_ptr<Link> link_;
};

}  // namespace syngate::net
