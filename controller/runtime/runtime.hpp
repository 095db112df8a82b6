// The engine at work on an interface: its worker threads.
#pragma once

#include <atomic>
#include <chrono>
#include <cstdint>
#include <functional>
#include <memory>
#include <mutex>
#include <optional>
#include <string>
#include <vector>

#include "apps/forward.hpp"
#include "engine/engine.hpp"
#include "runtime/cookie_cache.hpp"
#include "syngate/host.hpp"
#include "xsk/binding.hpp"

namespace syngate::dataplane {
class Dataplane;
}

namespace syngate::sys {
class NetworkMonitor;
class Routes;
struct NetworkSnapshot;
}  // namespace syngate::sys

namespace syngate::runtime {

class Worker;
struct SocketPlan;

struct RuntimeSettings {
  std::string interface;
  engine::Limits limits;  ///< For each worker.
  WorkerOptions workers;
  /// Hears, on any thread, why serving cannot go on: the interface is gone.
  std::function<void(const std::string&)> on_failure;
};

struct Forward {
  apps::ForwardSocket socket;  ///< From apps::open_forward_socket(). Keep it across a reload.
  Endpoint to;
  ConnectOptions options;
  std::chrono::milliseconds idle_timeout{0};  ///< Zero: none.
};

struct CounterValue {
  std::string_view name;
  std::string_view help;
  std::uint64_t value = 0;
};

/// Call it from threads other than the workers. Unless a function says otherwise, every worker has
/// done the change when it returns.
class Runtime {
 public:
  /// `dataplane` is attached already, and outlives this. Throws sys::Error.
  Runtime(dataplane::Dataplane& dataplane, RuntimeSettings settings);
  Runtime(const Runtime&) = delete;
  Runtime& operator=(const Runtime&) = delete;
  /// Resets what is left, and ends the workers.
  ~Runtime();

  /// Adds a service, or changes it for new connections. Do this before the gate learns of it.
  void listen(engine::ServiceId id, const ListenOptions& options, const apps::Application& backend);
  /// Adds a forward, or changes it for new connections. Its id shares the services' numbering.
  void forward(engine::ServiceId id, const Forward& forward);
  /// Ends a service or a forward. Its accepted connections go on.
  void remove(engine::ServiceId id);
  /// Removes every service and forward. Draining has ended when usage() shows no connections.
  void remove_all();
  /// For the new and the live connections of services and forwards.
  void set_uto(const engine::UtoPolicies& policies);

  /// Has the gate look at the interface's devices, and gives the workers the sockets that suit
  /// them. The runtime does so by itself for each change that netlink announces.
  void follow_devices();

  /// The id in the reports of connections that belong to no service or forward.
  static constexpr engine::ServiceId no_service = 0xffff;
  /// Relays a connected stream socket to `remote`. Returns at once; `done` runs on a worker.
  void dial(sys::Fd socket, const Endpoint& remote, const ConnectOptions& options,
            apps::DialDone done);
  /// Gives a service a kernel socket that a client on this host has connected. Returns at once.
  void adopt(engine::ServiceId id, sys::Fd socket, const Flow& flow);
  /// Runs `task` soon on a worker. Returns at once, and is safe from a worker too.
  void post(unsigned worker, std::function<void(Loop&)> task);

  [[nodiscard]] unsigned queues() const;
  [[nodiscard]] bool uses_af_xdp() const { return af_xdp_; }
  [[nodiscard]] bool zero_copy() const { return zero_copy_; }
  [[nodiscard]] bool link_up() const { return link_up_; }
  [[nodiscard]] engine::Usage usage() const;
  /// Chunks of packet memory that the device holds for sending. 0 when idle.
  [[nodiscard]] std::size_t frames_in_flight() const;
  [[nodiscard]] std::vector<engine::ConnectionReport> connections(std::size_t most) const;
  /// Summed over the workers, in the order of tcp::counter_list.
  [[nodiscard]] std::vector<CounterValue> engine_counters() const;
  /// Summed over the workers: runtime::counter_list, then apps::counter_list.
  [[nodiscard]] std::vector<CounterValue> counters() const;
  MapCookieCache& cookie_cache() { return cookies_; }

 private:
  void on_each_worker(const std::function<void(Worker&)>& task) const;
  void on_network(const sys::NetworkSnapshot& snapshot);
  /// `each` runs a task for every worker.
  void bind_sockets(const std::function<void(const std::function<void(Worker&)>&)>& each);
  [[nodiscard]] std::optional<SocketPlan> plan_sockets() const;
  void stop();

  dataplane::Dataplane& dataplane_;
  RuntimeSettings settings_;
  MapCookieCache cookies_;
  std::unique_ptr<sys::NetworkMonitor> monitor_;
  std::vector<std::unique_ptr<Worker>> workers_;
  std::atomic<bool> link_up_{false};
  std::atomic<bool> af_xdp_{false};
  std::atomic<bool> zero_copy_{false};
  std::mutex binding_mutex_;
  std::optional<xsk::Binding> binding_;  ///< The last that was tried.
  /// As they were when the gate was last refreshed.
  std::shared_ptr<const sys::Routes> gate_routes_;
  std::atomic<unsigned> next_dialler_{0};
};

}  // namespace syngate::runtime
