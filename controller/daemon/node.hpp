// The gate, the engine and the kernel backend on their interfaces, kept in step with a
// configuration.
#pragma once

#include <functional>
#include <map>
#include <optional>
#include <set>
#include <string>

#include "config/config.hpp"
#include "daemon/cache_store.hpp"
#include "daemon/json.hpp"
#include "daemon/local_clients.hpp"
#include "daemon/relays.hpp"
#include "daemon/snapshot.hpp"
#include "dataplane/dataplane.hpp"
#include "kernel/backend.hpp"
#include "keys/keyring.hpp"
#include "runtime/runtime.hpp"

namespace syngate::daemon {

/// Used from the control thread. A function that throws has changed nothing.
class Node {
 public:
  /// Hears, on any thread, why serving cannot go on.
  using OnFailure = std::function<void(const std::string&)>;

  /// Attaches the gate, with no service yet. Starts no thread. With an `inheritance` it attaches
  /// nothing before Phase::switching.
  Node(const config::Config& config, OnFailure on_failure,
       const std::shared_ptr<dataplane::Inheritance>& inheritance);

  /// A service or a forward that keeps its name keeps its counters. No connection is dropped.
  void apply(const config::Config& config);
  void set_keys(const keys::Keyring& keyring, std::chrono::system_clock::time_point now);
  void set_pending_limit(const std::string& service, std::uint32_t limit);
  void set_uto(const std::string& name, const std::optional<UtoPolicy>& policy);
  /// Takes no more connections for the engine. Kernel services stay guarded.
  void stop_accepting();
  /// Leaves the kernel services' SYNs to the kernel. True if a stateless handshake may be under
  /// way.
  bool hand_back();
  /// Follows the host, and stores the cookie cache. Call it once a second.
  void tick();

  // A hand-over, in its order. hand_over.hpp shows it.
  /// Failures are only logged on the way to Phase::serving and Phase::retired.
  void enter(dataplane::Phase next);
  /// Enters Phase::offered.
  Json offer(sys::LentDescriptors& descriptors);
  /// Before the first apply().
  void inherit(const config::Config& config, const Json& offer, sys::Descriptors& descriptors);
  /// After it.
  void carry_live_settings(const Json& offer);
  /// The workers take no frame until the result is dropped.
  [[nodiscard]] std::shared_ptr<void> rest_workers();
  Json running_state();
  void merge_cookie_states(const Json& state);
  void carry_counters(const Json& state);
  /// Whether retired processes are running.
  void share_host(bool on);

  /// With the live changes.
  [[nodiscard]] const config::Config& config() const { return config_; }
  /// Both throw config::Error for an unknown name, with the nearest one.
  [[nodiscard]] engine::ServiceId service_id(const std::string& name) const;
  [[nodiscard]] const StreamOptions& options(const std::string& name) { return options_of(name); }
  /// Of a service or a forward. Throws likewise.
  [[nodiscard]] engine::ServiceId id_of(const std::string& name) const;
  /// Also of a service or forward that is gone. None for an id that was never given.
  [[nodiscard]] std::optional<std::string> name_of(engine::ServiceId id) const;

  [[nodiscard]] Snapshot snapshot() const;
  /// Leaves out all that the gate knows.
  [[nodiscard]] Snapshot worker_snapshot() const;
  [[nodiscard]] runtime::CacheContents cached_cookies();
  void flush_cookies();

  dataplane::Dataplane& gate() { return gate_; }
  kernel::KernelBackend& kernel() { return *kernel_; }
  /// Null for as long as there have been only kernel services.
  runtime::Runtime* engine() { return engine_ ? &*engine_ : nullptr; }
  runtime::Runtime& start_engine();

 private:
  using Ids = std::map<std::string, engine::ServiceId>;
  using Sockets = std::map<Endpoint, apps::ForwardSocket>;

  Ids assign_ids(const config::Config& config);
  [[nodiscard]] Sockets open_sockets(const config::Config& config) const;
  void install(const config::Config& config, const Ids& ids, const Sockets& sockets);
  /// Ends the engine's listeners and forwards among `ids` that `config` does not have.
  void remove_unused(const Ids& ids, const config::Config& config);
  void serve_local_clients(const LocalClients::Services& services);
  void follow_interfaces();
  void retire();
  StreamOptions& options_of(const std::string& name);

  config::Config config_;
  OnFailure on_failure_;
  dataplane::Phase phase_;
  /// The names whose settings a command has changed since the file was applied.
  std::set<std::string> live_limits_;
  std::set<std::string> live_policies_;
  Ids ids_;
  std::map<engine::ServiceId, std::string> names_;
  engine::ServiceId last_id_ = SG_MAX_SERVICES - 1;
  Sockets sockets_;
  dataplane::Counters removed_services_{};
  std::vector<keys::Key> kernel_keys_;
  /// When it last had an interface.
  std::chrono::steady_clock::time_point attached_at_ = std::chrono::steady_clock::now();

  dataplane::Dataplane gate_;
  std::optional<kernel::KernelBackend> kernel_;
  std::optional<runtime::NetworkFollower> network_;
  std::optional<runtime::Runtime> engine_;
  std::optional<CacheStore> cache_store_;
  std::optional<Relays> relays_;
  std::optional<LocalClients> local_clients_;
};

}  // namespace syngate::daemon
