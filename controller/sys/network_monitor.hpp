// Follows a namespace's devices, addresses, routes and neighbours on a thread of its own.
#pragma once

#include <functional>
#include <memory>
#include <thread>

#include "sys/link.hpp"
#include "sys/neighbours.hpp"
#include "sys/netlink.hpp"
#include "sys/routes.hpp"
#include "sys/thread.hpp"

namespace syngate::sys {

/// What its pointers lead to never changes, so any thread can read it without a lock.
struct NetworkSnapshot {
  std::shared_ptr<const Links> links;
  std::shared_ptr<const std::vector<LinkAddress>> addresses;
  /// New whenever one of the two above is.
  std::shared_ptr<const Routes> routes;
  std::shared_ptr<const NeighbourTable> neighbours;

  friend bool operator==(const NetworkSnapshot&, const NetworkSnapshot&) = default;
};

class NetworkMonitor {
 public:
  using Listener = std::function<void(const NetworkSnapshot&)>;

  /// Reads the present state. Throws Error.
  NetworkMonitor();
  ~NetworkMonitor() { stop(); }

  /// Only before start().
  [[nodiscard]] const NetworkSnapshot& snapshot() const { return snapshot_; }
  /// From now on `listener` hears of every change, on the monitor's thread. If it throws an
  /// Error, it is called again shortly.
  void start(Listener listener);
  void stop();
  /// Asks for a neighbour, from any thread and without blocking. False if too many requests wait.
  bool solicit(const NeighbourKey& neighbour) const;

 private:
  using Clock = Neighbours::Clock;

  void run();
  /// False once it is time to stop.
  bool wait(std::optional<Clock::time_point> until);
  void read_notifications();
  void read_solicitations();
  /// Rereads what is out of date, and says whether the snapshot changed.
  bool refresh(bool routing);
  bool refresh_routing();

  Netlink notifications_;
  Netlink requests_;
  Neighbours neighbours_;
  Fd solicitations_in_;
  Fd solicitations_out_;
  Bell stop_;
  NetworkSnapshot snapshot_;
  bool routing_outdated_ = true;
  bool neighbours_outdated_ = true;
  Clock::time_point routing_not_before_;
  Listener listener_;
  std::thread thread_;
};

}  // namespace syngate::sys
