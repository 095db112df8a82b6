// What the configuration file says, checked and typed. docs/configuration.md describes each key.
#pragma once

#include <array>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <stdexcept>
#include <string>
#include <string_view>
#include <vector>

#include "engine/engine.hpp"
#include "syngate/abi/limits.h"
#include "syngate/address.hpp"
#include "syngate/host.hpp"
#include "syngate/options.hpp"
#include "wire/prefix.hpp"

namespace syngate::config {

/// In the order of Congestion.
inline constexpr std::array<std::string_view, 4> congestion_words = {"cubic", "newreno", "bbr",
                                                                     "auto"};

inline constexpr std::string_view default_path = "/etc/syngate/syngate.toml";
inline constexpr std::size_t max_file_size = std::size_t{1} << 20;
/// Services and forwards. Half of the ids stay free, so that a reload can replace them all.
inline constexpr std::size_t max_services = SG_MAX_SERVICES / 2;
inline constexpr std::size_t max_listeners = SG_MAX_LISTENERS / 2;
inline constexpr std::size_t max_prefixes = SG_MAX_PREFIXES / 2;
inline constexpr std::size_t max_tunnels = 64;
inline constexpr std::uint32_t max_fastopen_pending = SG_MAX_PENDING;

/// Wrong usage or configuration. About a file, the text starts with `FILE:LINE:`.
class Error : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

enum class Attach : std::uint8_t { automatic, native, generic, tc };
enum class SynCookies : std::uint8_t { automatic, always };
enum class Firewall : std::uint8_t { respect, ignore };

struct Listen {
  std::optional<Address> address;  ///< None: every address of the host, both families.
  std::uint16_t port = 0;
  std::uint16_t last_port = 0;  ///< Of a range that starts at `port`. 0 for one port.

  [[nodiscard]] std::uint16_t last() const { return last_port != 0 ? last_port : port; }
  [[nodiscard]] Listen with_ports(std::uint16_t first, std::uint16_t to) const {
    return {address, first, to > first ? to : std::uint16_t{0}};
  }
  /// It stands for every address, of both families or of one.
  [[nodiscard]] bool is_wildcard() const { return !address || is_unspecified(*address); }
  /// "443" or "50000-50999".
  [[nodiscard]] std::string ports_text() const;
  [[nodiscard]] std::string to_string() const;
  friend bool operator==(const Listen&, const Listen&) = default;
};

struct Backend {
  enum class Kind : std::uint8_t { tcp, unix_socket, echo, http, kernel };
  Kind kind = Kind::echo;
  Endpoint endpoint;  ///< For tcp.
  std::string path;   ///< For unix_socket.

  [[nodiscard]] std::string to_string() const;
  friend bool operator==(const Backend&, const Backend&) = default;
};

/// The daemon gives up sooner than the engine would, so that forged SYNs hold less.
inline ListenOptions default_listen_options() {
  ListenOptions options;
  options.handshake_timeout = std::chrono::seconds(63);
  return options;
}

struct Service {
  std::string name;
  std::vector<Listen> listen;
  Backend backend;
  bool proxy_protocol = false;
  bool transparent = false;
  Firewall firewall = Firewall::respect;
  std::vector<Prefix> allow;
  std::vector<Prefix> deny;
  SynCookies syn_cookies = SynCookies::automatic;
  std::uint32_t syn_rate_threshold = 10'000;  ///< SYNs a second above which `auto` is stateless.
  std::uint32_t half_open_threshold = 1024;   ///< Likewise, for handshakes in progress.
  std::uint32_t fastopen_pending = 1024;
  ListenOptions options = default_listen_options();
  std::chrono::milliseconds connect_timeout{5000};  ///< For the backend to accept.
  std::chrono::milliseconds idle_timeout{0};        ///< Zero: none.
  std::string cgroup = "/sys/fs/cgroup";
};

inline bool is_kernel(const Service& service) {
  return service.backend.kind == Backend::Kind::kernel;
}

struct Forward {
  std::string name;
  Endpoint listen;
  Endpoint to;
  ConnectOptions options;
  std::chrono::milliseconds idle_timeout{0};  ///< Zero: none.
};

struct KeySettings {
  std::string secret_file;  ///< Empty: a secret is made and stored.
  std::chrono::seconds rotate{24 * 3600};
};

struct Config {
  std::vector<std::string> interfaces;
  Attach attach = Attach::automatic;
  std::optional<std::vector<std::uint16_t>> vlans;  ///< None: those of the VLAN devices.
  std::vector<Prefix> tunnels;  ///< The senders whose tunnels the gate looks into.
  std::string state_dir = "/var/lib/syngate";
  std::string run_dir = "/run/syngate";
  std::optional<Endpoint> metrics;
  std::chrono::milliseconds drain{10'000};
  KeySettings keys;
  engine::Limits limits;
  WorkerOptions workers;
  std::vector<Service> services;
  std::vector<Forward> forwards;

  /// What is allowed but unwise, each starting with `FILE:LINE:`.
  std::vector<std::string> warnings;

  /// The first, after which records of changed settings are named.
  [[nodiscard]] const std::string& interface() const { return interfaces.at(0); }
};

/// From a file's bytes in UTF-8 or UTF-16. Touches no file: `file` names the text in messages,
/// and relative paths are taken from its folder. Throws Error.
Config parse(std::string_view bytes, const std::string& file);

/// Reads and parses a file. Throws Error.
Config load(const std::string& file);

/// Only `interface`, `state_dir` and `run_dir`, also from a file that is wrong elsewhere, so that
/// commands still find the daemon. Throws Error.
Config load_places(const std::string& file);

std::string_view to_string(Attach attach);
std::string_view to_string(SynCookies mode);

}  // namespace syngate::config
