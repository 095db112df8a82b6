// The gate's programs on one interface, kept where its devices need them.
#pragma once

#include <map>
#include <optional>
#include <string>
#include <variant>

#include "dataplane/device_table.hpp"
#include "dataplane/offload_changes.hpp"
#include "dataplane/programs.hpp"
#include "dataplane/tc_hook.hpp"

namespace syngate::dataplane {

/// It keeps to the network namespace in which it was made. Failures throw sys::Error.
class Site {
 public:
  /// Attaches nothing yet. Refuses an interface that has a gate, and restores what a killed
  /// process left changed.
  Site(const std::string& interface, InterfaceId id, const GateSettings& settings,
       Programs& programs, DeviceTable& table);
  Site(const Site&) = delete;
  Site& operator=(const Site&) = delete;
  /// Detaches, and restores the offloads.
  ~Site();

  /// Attaches the gate, or moves it if the devices have changed. Once it has given way to TC it
  /// stays there, since attaching XDP resets many NICs.
  void place_gate();
  void set_handoff(bool wanted);

  [[nodiscard]] const InterfaceState& state() const { return state_; }

 private:
  using Hold = std::variant<sys::Fd, TcAttachment>;

  [[nodiscard]] Topology survey();
  [[nodiscard]] Placement choose(const Topology& topology) const;
  /// Returns the obstacle if a device refuses native XDP.
  std::optional<Obstacle> apply(const Topology& topology, const Placement& placement);
  std::optional<Obstacle> attach(const Topology& topology, const sys::Link& hook, AttachMode mode);
  void attach_exit(const sys::Link& hook);
  void detach_all_but(const Placement& placement);
  void count_queues(const sys::Link& before);
  void report(const Placement& placement);
  void restore_filters();
  void restore_offloads();

  InterfaceId id_;
  AttachMode wanted_;
  Programs& programs_;
  DeviceTable& table_;
  sys::Netlink netlink_{NETLINK_ROUTE};
  InterfaceState state_;
  std::optional<OffloadChanges> changes_;
  std::string reported_;
  unsigned queues_for_xdp_ = 0;

  // The hand-off comes before the gate sends cookies, and goes after.
  std::optional<TcAttachment> handoff_egress_;
  std::optional<TcAttachment> handoff_;
  std::optional<Marker> marker_;
  std::map<int, TcAttachment> exits_;  ///< On the devices whose gate is at XDP.
  std::map<std::pair<int, AttachMode>, Hold> gates_;
};

}  // namespace syngate::dataplane
