// Looks after the relays' backends: their health, and the routing of their replies.
#pragma once

#include <map>
#include <memory>
#include <mutex>
#include <thread>

#include "apps/backends.hpp"
#include "daemon/backend_health.hpp"
#include "daemon/reply_routing.hpp"
#include "dataplane/dataplane.hpp"
#include "sys/thread.hpp"

namespace syngate::daemon {

/// Used from the control thread. The first relay starts a thread, which has the gate refuse a
/// service's SYNs while its backend is down. Failures throw sys::Error.
class Relays {
 public:
  /// Removes the routing that a killed daemon left, unless it is `shared`. `gate` must outlive it.
  Relays(dataplane::Dataplane& gate, const std::string& interface, bool shared);
  Relays(const Relays&) = delete;
  Relays& operator=(const Relays&) = delete;
  ~Relays();

  /// For any service that is not the kernel's. A relay is watched from now on.
  apps::Application backend(engine::ServiceId id, const config::Service& service);
  /// Stops watching every relay that is not among these.
  void keep_only(const std::map<engine::ServiceId, config::Service>& services);
  /// As ReplyRouting::share().
  void share_routing(bool on) { routing_->share(on); }
  /// Call it once a second.
  void tick() { routing_->tick(); }

 private:
  class Keeper;
  struct Watched {
    std::string name;
    std::shared_ptr<Keeper> keeper;
    BackendHealth health;
  };

  void watch();
  void check(engine::ServiceId id, Watched& relay);

  dataplane::Dataplane& gate_;
  std::shared_ptr<ReplyRouting> routing_;
  std::shared_ptr<const sys::Bell> bell_;
  std::optional<sys::Netlink> diag_;
  std::mutex mutex_;  ///< For the next two.
  std::map<engine::ServiceId, Watched> watched_;
  bool stopping_ = false;
  std::thread thread_;
};

/// The addresses to which a service's relay connects. None for other backends.
std::vector<Endpoint> relay_targets(const config::Service& service);

/// Removes the routing that a killed daemon left, and returns a line if there was any.
std::vector<std::string> remove_reply_routing(const std::string& interface);

}  // namespace syngate::daemon
