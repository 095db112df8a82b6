// Lets programs on this host reach the engine's services. bpf/local.bpf.c leads their connections
// to two sockets on the loopback addresses, from which a thread gives them to the workers.
#pragma once

#include <array>
#include <map>
#include <mutex>
#include <optional>
#include <set>
#include <thread>

#include "config/config.hpp"
#include "dataplane/dataplane.hpp"
#include "dataplane/object.hpp"
#include "dataplane/tc_hook.hpp"
#include "runtime/runtime.hpp"
#include "sys/thread.hpp"

namespace syngate::daemon {

/// Used from the control thread. Failures throw sys::Error.
class LocalClients {
 public:
  using Services = std::map<engine::ServiceId, config::Service>;

  /// Both must outlive it.
  LocalClients(const dataplane::Dataplane& gate, runtime::Runtime& engine);
  LocalClients(const LocalClients&) = delete;
  LocalClients& operator=(const LocalClients&) = delete;
  ~LocalClients();

  /// The engine's services. Call it before the gate learns of them.
  void serve(const Services& services);
  /// Leads no more clients to the doors. Those on their way are still served.
  void detach() { attachment_.reset(); }
  /// Call it once a second.
  void tick() {
    if (attachment_) attachment_->restore();
  }

 private:
  void accept_all();
  /// False if accepting failed for want of something.
  bool accept_one(const sys::Fd& door);
  std::optional<engine::ServiceId> service_at(const Endpoint& local);

  runtime::Runtime& engine_;
  dataplane::BpfObject object_;
  std::array<sys::Fd, 2> doors_;  ///< For IPv4 and IPv6.
  std::set<Endpoint> backends_;
  std::optional<dataplane::TcAttachment> attachment_;
  std::mutex mutex_;  ///< For `listens_`.
  std::vector<std::pair<config::Listen, engine::ServiceId>> listens_;
  sys::Bell stop_;
  std::thread thread_;
};

}  // namespace syngate::daemon
