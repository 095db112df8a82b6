// One thread that runs an engine and its applications on one queue.
#pragma once

#include <map>
#include <memory>
#include <thread>

#include "runtime/host_congestion.hpp"
#include "runtime/host_network.hpp"
#include "runtime/memory_return.hpp"
#include "runtime/queue_device.hpp"
#include "runtime/runtime.hpp"

namespace syngate::runtime {

/// After start(), other threads may only post(), read counters and stop it.
class Worker final : public EventLoop {
 public:
  struct Setup {
    const RuntimeSettings& settings;
    const NetworkView& view;
    unsigned workers;
    dataplane::Dataplane& dataplane;
    const sys::NetworkMonitor& monitor;
    MapCookieCache& cookies;
    std::array<std::uint64_t, 2> secret;
  };

  Worker(const Setup& setup, engine::WorkerId id);
  ~Worker() { join(); }

  void start();
  /// Has the thread reset its connections and end.
  void request_stop();
  void join();

  StreamPtr connect(const Endpoint& remote, const ConnectOptions& options) override;
  void listen(engine::ServiceId id, const ListenOptions& options, const apps::Application& backend);
  void forward(engine::ServiceId id, const Forward& forward);
  void adopt(engine::ServiceId id, sys::Fd socket, const Flow& flow);
  void set_uto(const engine::UtoPolicies& policies);
  void remove(engine::ServiceId id);
  void remove_all();
  void install(NetworkView view) { network_.install(std::move(view)); }

  engine::Engine& engine() { return engine_; }
  QueueDevice& device() { return device_; }
  apps::WorkerContext context() { return {*this, app_counters_}; }
  [[nodiscard]] std::uint64_t counter(Counter id) const;
  [[nodiscard]] std::uint64_t counter(apps::Counter id) const { return app_counters_[id]; }
  [[nodiscard]] std::uint64_t counter(tcp::Counter id) const { return engine_.counters()[id]; }

 private:
  class Listener final : public Acceptor {
   public:
    Listener(const apps::WorkerContext& context, apps::Application backend)
        : context_(context), backend_(std::move(backend)) {}
    void on_accept(StreamPtr stream) override { backend_(context_, std::move(stream)); }

   private:
    apps::WorkerContext context_;
    apps::Application backend_;
  };

  struct Outlet {
    Outlet(Worker& worker, engine::ServiceId id, Forward settings);
    Forward forward;
    apps::Forwarder forwarder;
  };

  void run();
  /// Does one turn's work after wait(), and returns when the next is due.
  Time work();
  /// The engine's deadline, on a whole millisecond or, while it paces, on a tick.
  [[nodiscard]] Time engine_due() const;
  void wind_up();

  engine::WorkerId id_;
  WorkerOptions options_;
  Counters counters_;
  apps::Counters app_counters_;
  HostNetwork network_;
  QueueDevice device_;
  std::unique_ptr<engine::GateTables> gate_;
  HostCongestion host_congestion_;
  engine::Engine engine_;
  MemoryReturn memory_return_{*this, engine_};
  std::map<engine::ServiceId, std::unique_ptr<Listener>> listeners_;
  std::map<engine::ServiceId, std::unique_ptr<Outlet>> outlets_;
  Time poll_until_;
  Duration retry_pause_{};
  bool stopping_ = false;
  std::thread thread_;
};

}  // namespace syngate::runtime
