// The engine at work on the interfaces: its worker threads.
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
#include "runtime/network_follower.hpp"
#include "syngate/host.hpp"
#include "xsk/binding.hpp"

namespace syngate::runtime {

class Worker;
struct SocketPlan;

struct RuntimeSettings {
  engine::Limits limits;  ///< For each worker.
  WorkerOptions workers;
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
  /// `network` outlives this. Throws sys::Error.
  Runtime(NetworkFollower& network, RuntimeSettings settings);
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
  [[nodiscard]] bool uses_af_xdp(dataplane::InterfaceId id) const { return sockets_[id].af_xdp; }
  /// On any interface.
  [[nodiscard]] bool zero_copy() const;
  [[nodiscard]] engine::Usage usage() const;
  /// The applications' sessions. Those of clients on this host have no connection of the engine.
  [[nodiscard]] std::size_t sessions() const;
  /// Chunks of packet memory that the device holds for sending. 0 when idle.
  [[nodiscard]] std::size_t frames_in_flight() const;
  [[nodiscard]] engine::ConnectionList connections(std::size_t most,
                                                   const engine::ConnectionFilter& filter) const;
  /// Summed over the workers, in the order of tcp::counter_list.
  [[nodiscard]] std::vector<CounterValue> engine_counters() const;
  /// Summed over the workers: runtime::counter_list, then apps::counter_list.
  [[nodiscard]] std::vector<CounterValue> counters() const;
  MapCookieCache& cookie_cache() { return cookies_; }

 private:
  /// Runs a task for every worker.
  using Each = std::function<void(const std::function<void(Worker&)>&)>;

  /// The workers' sockets on one interface.
  struct Sockets {
    std::optional<std::pair<int, xsk::Binding>> tried;  ///< With the device's index.
    std::atomic<bool> af_xdp{false};
    std::atomic<bool> zero_copy{false};
  };

  void on_each_worker(const std::function<void(Worker&)>& task) const;
  void on_network(const NetworkView& view);
  void follow_sockets(dataplane::InterfaceId id, const dataplane::InterfaceState& interface);
  void bind_sockets(dataplane::InterfaceId id, std::optional<SocketPlan> plan, const Each& each);
  [[nodiscard]] std::optional<SocketPlan> plan_sockets(
      dataplane::InterfaceId id, const dataplane::InterfaceState& interface) const;
  void stop();

  NetworkFollower& network_;
  dataplane::Dataplane& dataplane_;
  RuntimeSettings settings_;
  MapCookieCache cookies_;
  NetworkView view_;  ///< As the workers have it.
  std::vector<std::unique_ptr<Worker>> workers_;
  std::array<Sockets, SG_MAX_INTERFACES> sockets_;
  std::atomic<unsigned> next_dialler_{0};
};

}  // namespace syngate::runtime
