// Keeps track of the listeners behind kernel services, and of what keeps the gate from guarding
// them.
#pragma once

#include <map>
#include <set>
#include <vector>

#include "kernel/backend.hpp"
#include "kernel/device_stack.hpp"
#include "kernel/firewall.hpp"
#include "kernel/listeners.hpp"

namespace syngate::kernel {

inline constexpr std::string_view unbind_remedy = "Have the server listen without binding to it.";

/// Failures throw sys::Error.
class Survey {
 public:
  /// Of the ports in ranges, only those that have a listener are probed, and this many in one turn.
  static constexpr std::size_t range_probes = 512;
  /// The most entries that report() gives for one range on one address.
  static constexpr std::size_t range_entries = 32;

  struct Found {
    sg_listener listener{};
    std::string bound_to;  ///< The upper device that hides a listener from the gate.
    std::uint64_t turn = 0;
    int index = 0;  ///< The interface by which it was found.
  };

  /// `probe` must outlive it.
  explicit Survey(const ListenerProbe& probe) : probe_(probe) {}

  void take(const FirewallScope& scope, std::size_t most_range_probes = range_probes);
  void probe_again(const std::vector<Endpoint>& endpoints);

  [[nodiscard]] const std::map<Endpoint, Found>& found() const { return found_; }
  /// The endpoints that the last take() probed.
  [[nodiscard]] const std::vector<Endpoint>& fresh() const { return fresh_; }
  /// Neighbouring ports of a range share an entry if they are alike.
  [[nodiscard]] std::vector<ListenerStatus> report(
      const config::Service& service, const std::vector<Address>& addresses,
      const std::vector<FirewallFinding>& firewall) const;

 private:
  [[nodiscard]] ListenerStatus status_of(const config::Service& service,
                                         const Endpoint& endpoint) const;
  [[nodiscard]] std::vector<ListenerStatus> report_ports(
      const config::Service& service, const config::Listen& listen, const Address& address,
      const std::vector<FirewallFinding>& firewall) const;

  const ListenerProbe& probe_;
  std::uint64_t turn_ = 0;
  std::map<Endpoint, Found> found_;
  std::vector<Endpoint> fresh_;
};

/// Logs when Linux starts to answer for a service, with the cause and the remedy, and when it ends.
class ObstacleLog {
 public:
  void update(const std::vector<ListenerStatus>& listeners);

 private:
  std::set<std::pair<std::string, std::string>> told_;  ///< Services and causes.
};

}  // namespace syngate::kernel
