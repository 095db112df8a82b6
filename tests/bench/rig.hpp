// A test network with all of the server's work on one core and all of the client's on another.
#pragma once

#include <sched.h>

#include <chrono>
#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "net/daemon.hpp"
#include "net/load.hpp"
#include "net/socket.hpp"
#include "net/web.hpp"
#include "probes.hpp"

namespace syngate::bench {

enum class Core : std::uint8_t { client, server };

/// Keeps the calling thread on a core. Threads and processes started meanwhile stay there.
class OnCore {
 public:
  explicit OnCore(Core core);
  OnCore(const OnCore&) = delete;
  OnCore& operator=(const OnCore&) = delete;
  ~OnCore();

 private:
  cpu_set_t before_{};
};

[[nodiscard]] unsigned cpu_of(Core core);

/// Lets a thread take its core from the load generator at once; 0 is the calling thread.
void prefer(pid_t thread);

/// Makes Linux use this algorithm between the two sides, whatever the host's default.
void use_congestion(const net::Network& network, const std::string& algorithm);

enum class Traffic : std::uint8_t {
  /// Each veth end has a receive thread on its side's core, which comes before other work there.
  connections,
  /// The server's end has a receive thread. A program on the client's end checks and drops the
  /// replies to loads, within that thread.
  flood,
  /// The same, but the client's end receives as for `connections`.
  flood_apart,
  /// As `connections`, with TSO, GRO and checksum offload on. veth passes a large frame up in its
  /// sender's context, so RPS moves it to the receiver's core.
  offloaded,
  /// Each core has a queue of its own, and receives what it sends. Replies are as for `flood`.
  flood_on_each_core,
};

/// Every server listens on port 80, except behind a proxy.
class Rig {
 public:
  explicit Rig(Traffic traffic = Traffic::connections, const std::string& congestion = "cubic");

  /// `service` continues a [[service]] table that has its name already.
  Rig& syngate(const std::string& service, const std::string& attach = "native");
  Rig& nginx(const std::string& listen);
  Rig& haproxy(const std::string& backend, const net::SocketOptions& listener = {},
               bool splice = false);
  Rig& server(const std::string& at, const net::Server::Handler& serve);
  /// nftables SYNPROXY before port 80.
  Rig& synproxy();
  Rig& xdp(const char* program);

  [[nodiscard]] const net::Network& network() const { return network_; }
  [[nodiscard]] net::Daemon& daemon() { return daemon_.value(); }
  [[nodiscard]] replies take_replies() const { return counter_.value().take_replies(); }
  [[nodiscard]] net::Socket connect(const net::SocketOptions& options = {}) const;

  /// Nanoseconds that the server's receive thread and its programs have run.
  [[nodiscard]] double server_cpu();
  /// The server's CPU time for each of the units that `work` reports having done.
  template <typename Work>
  double cpu_per_unit(Work&& work) {
    const double before = server_cpu();
    const auto units = static_cast<double>(work());
    return (server_cpu() - before) / units;
  }

 private:
  net::Network network_;
  pid_t receive_thread_ = 0;
  std::optional<Probe> counter_;
  std::optional<Probe> floor_;
  std::optional<net::Server> server_;
  std::optional<net::Nginx> nginx_;
  std::optional<net::Haproxy> haproxy_;
  std::optional<net::Daemon> daemon_;
};

inline double seconds_since(net::Clock::time_point start) {
  return std::chrono::duration<double>(net::Clock::now() - start).count();
}

}  // namespace syngate::bench
