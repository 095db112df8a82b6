// Keeps the gate, and the engine if there is one, in step with the host's network.
#pragma once

#include <functional>
#include <mutex>
#include <vector>

#include "dataplane/dataplane.hpp"
#include "sys/network_monitor.hpp"

namespace syngate::runtime {

struct NetworkView : sys::NetworkSnapshot {
  /// The index of each served interface, by its number. 0 while it is gone.
  std::vector<int> interfaces;
  /// The routes through them, for connections whose answers must pass the gate.
  std::shared_ptr<const sys::Routes> outgoing;

  friend bool operator==(const NetworkView&, const NetworkView&) = default;
};

/// Any thread but a worker may call it. Failures throw sys::Error.
class NetworkFollower {
 public:
  using Listener = std::function<void(const NetworkView&)>;

  /// Starts a thread. `gate` is attached already, and outlives this.
  explicit NetworkFollower(dataplane::Dataplane& gate);

  /// Looks at the devices again, since netlink does not announce all of their changes.
  void refresh();
  /// `listener` is called at once, and after each look. An empty one ends that.
  void subscribe(Listener listener);

  [[nodiscard]] NetworkView view() const;
  [[nodiscard]] dataplane::Dataplane& gate() const { return gate_; }
  [[nodiscard]] const sys::NetworkMonitor& monitor() const { return monitor_; }

 private:
  void update(const sys::NetworkSnapshot& snapshot, bool devices_too);
  void log_carriers(const sys::Links& next) const;

  dataplane::Dataplane& gate_;
  mutable std::mutex mutex_;
  NetworkView view_;
  Listener listener_;
  sys::NetworkMonitor monitor_;  ///< Last, so that its thread ends first.
};

}  // namespace syngate::runtime
