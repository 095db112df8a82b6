// One worker's TCP and MPTCP. It takes frames and the time, and gives frames and a deadline.
//
// A turn of the worker's loop is: receive() for each frame, the application's own work, then
// advance(), then sleep until deadline(). Nothing here is thread-safe except counters().
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <map>
#include <memory>
#include <string>
#include <string_view>
#include <vector>

#include "engine/environment.hpp"
#include "syngate/stream.hpp"
#include "tcp/counters.hpp"
#include "wire/prefix.hpp"
#include "wire/time.hpp"

namespace syngate::engine {

/// Every table's and buffer's bound, for one worker.
struct Limits {
  std::size_t connections = 262'144;
  std::size_t half_open = 8192;  ///< Stateful handshakes without Fast Open, of all services.
  std::size_t half_open_joins = 1024;
  std::size_t time_wait = 65'536;  ///< Beyond it the oldest record is evicted.
  std::size_t buffer_memory = std::size_t{512} << 20;
  std::size_t connection_buffer = std::size_t{6} << 20;  ///< For each direction.
  std::size_t long_timeouts_per_peer = 64;               ///< RFC 5482 section 6.
  std::uint32_t resets_per_second = 1000;                ///< For segments of closed flows.
};

struct EngineSettings {
  WorkerId worker = 0;
  /// Random, and keys all that must not be guessed. Workers share it, since a source port may pass
  /// from one to another, and its numbers and timestamps must go on rising.
  std::array<std::uint64_t, 2> secret{};
  Limits limits;
};

struct SubflowReport {
  Flow flow;
  std::string_view state;  ///< As RFC 9293 names it, such as "ESTABLISHED".
  bool backup = false;
  Duration rtt{};
  Congestion congestion = Congestion::cubic;  ///< Never `automatic`.
  std::uint32_t congestion_window = 0;        ///< Bytes.
  std::uint64_t pacing_rate = 0;              ///< Bytes a second; 0 if it is not paced.
  std::uint16_t mss = 0;
  std::uint64_t bytes_sent = 0;
  std::uint64_t bytes_received = 0;
  std::uint32_t retransmissions = 0;
};

struct ConnectionReport {
  ServiceId service = 0;  ///< For an outgoing connection, the id given to connect().
  bool outgoing = false;
  StreamFacts facts;
  Duration age{};
  std::size_t unread = 0;
  std::size_t unacknowledged = 0;
  std::vector<SubflowReport> subflows;
};

struct ConnectionFilter {
  std::vector<std::string> states;  ///< Of the first subflow. Empty: any.
  std::optional<Prefix> host;       ///< Holds the remote address of any subflow.
  std::optional<ServiceId> service;
};

/// The first connections that match a filter, by listing_rank() and then by age.
struct ConnectionList {
  std::vector<ConnectionReport> reports;
  std::size_t matches = 0;
};

/// Established connections come first, then those that are closing, and then handshakes.
inline int listing_rank(std::string_view state) {
  return state == "ESTABLISHED" ? 0 : state.starts_with("SYN") ? 2 : 1;
}

/// What is held now.
struct Usage {
  std::size_t connections = 0;
  std::size_t half_open = 0;
  std::size_t time_wait = 0;
  std::size_t buffer_bytes = 0;

  void add(const Usage& more) {
    connections += more.connections;
    half_open += more.half_open;
    time_wait += more.time_wait;
    buffer_bytes += more.buffer_bytes;
  }
};

/// The UTO policy of each of some services.
using UtoPolicies = std::map<ServiceId, std::optional<UtoPolicy>>;

class Core;

class Engine {
 public:
  Engine(const EngineSettings& settings, const Environment& environment, Instant now);
  Engine(const Engine&) = delete;
  Engine& operator=(const Engine&) = delete;
  ~Engine();

  /// Serves what the gate admits for `service`. Calling it again changes the options and the
  /// acceptor for new connections.
  void listen(ServiceId service, const ListenOptions& options, Acceptor& acceptor);
  /// Refuses new connections and ends handshakes in progress. Accepted connections go on.
  void unlisten(ServiceId service);
  /// Never null: a failure shows in the stream's error(). `id` shares the services' numbering.
  StreamPtr connect(ServiceId id, const Endpoint& remote, const ConnectOptions& options);
  /// Applies to new connections of a listener, and to live ones that set no policy themselves.
  /// Each call visits every connection.
  void set_uto(const UtoPolicies& policies);
  /// What Congestion::automatic means for new flows. At first it is CUBIC.
  void set_host_congestion(Congestion algorithm);
  /// Resets every connection. The resets leave with the next advance().
  void abort_all();
  /// Frees the pages and objects that are kept for reuse, and shrinks the tables.
  void free_spare_memory();

  /// Tells the time after a sleep, so that stream calls before the next advance() use it.
  void set_time(Instant now);
  /// Takes one frame from the gate or from another worker. The bytes are not kept.
  void receive(Bytes frame, Instant now);
  /// Runs due timers, tells handlers and acceptors, and sends.
  void advance(Instant now);
  /// When advance() is next due: not after now while work waits, and `never` when idle.
  [[nodiscard]] Instant deadline() const;
  /// A paced segment waits, so deadline() should be kept to within a `pacing_tick`.
  [[nodiscard]] bool pacing() const;

  [[nodiscard]] const tcp::Counters& counters() const;
  [[nodiscard]] Usage usage() const;
  /// Visits every connection.
  [[nodiscard]] ConnectionList list(std::size_t most, const ConnectionFilter& filter) const;
  [[nodiscard]] std::vector<ConnectionReport> connections(std::size_t most) const {
    return list(most, {}).reports;
  }

 private:
  std::unique_ptr<Core> core_;
};

}  // namespace syngate::engine
