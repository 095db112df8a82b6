// syngate as a library: the gate and the engine on one interface, inside your own process.
#pragma once

#include <chrono>
#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "syngate/loop.hpp"

namespace syngate {

struct WorkerOptions {
  /// Worker n runs on cpus[n % size]. Empty: wherever the scheduler puts it.
  std::vector<unsigned> cpus;
  /// How long a worker keeps polling after its last packet before it sleeps.
  Duration busy_poll{0};
  /// Let the NIC write to the workers' memory, if its driver is known to do that right. False
  /// always copies.
  bool zero_copy = true;
};

struct HostOptions {
  std::string interface;
  /// Tags to serve, besides untagged frames. Empty: those of the VLAN devices on the interface.
  std::vector<std::uint16_t> vlans;
  WorkerOptions workers;
};

struct Service {
  std::uint16_t port = 0;
  std::optional<Address> address;  ///< None: every address of the interface, both families.
  ListenOptions options;
  bool always_stateless = false;  ///< Use SYN cookies also while the port is calm.
  std::uint32_t fastopen_pending = 1024;
};

/// Attaches the gate and runs a worker thread for each receive queue. Its keys are random.
/// Failures throw std::runtime_error. Except for post(), call it from outside the workers.
class Host {
 public:
  using ListenerId = std::uint16_t;
  /// Runs on the worker that owns the new connection. Each worker has its own copy.
  using OnAccept = std::function<void(Loop&, StreamPtr)>;

  explicit Host(const HostOptions& options);
  Host(const Host&) = delete;
  Host& operator=(const Host&) = delete;
  /// Resets the connections that are left, deletes their sessions and detaches.
  ~Host();

  ListenerId listen(const Service& service, const OnAccept& on_accept);
  /// Takes no new connections on that listener. Accepted ones go on.
  void unlisten(ListenerId listener);

  [[nodiscard]] unsigned workers() const;
  /// Runs `task` soon on a worker, such as to connect(). Safe from any thread.
  void post(unsigned worker, std::function<void(Loop&)> task);

  /// Stops listening and waits for every connection to end. False if `limit` came first.
  bool drain(std::chrono::milliseconds limit);

 private:
  class State;
  std::unique_ptr<State> state_;
};

}  // namespace syngate
