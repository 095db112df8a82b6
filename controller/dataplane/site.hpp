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
  /// Attaches nothing yet. Unless it is to replace a gate, it refuses an interface that has one,
  /// and restores what a killed process left changed.
  Site(const std::string& interface, InterfaceId id, const GateSettings& settings,
       Programs& programs, DeviceTable& table, Phase phase);
  Site(const Site&) = delete;
  Site& operator=(const Site&) = delete;
  /// Detaches, and restores the offloads.
  ~Site();

  /// Attaches the gate, or moves it if the devices have changed. Once it has given way to TC it
  /// stays there, since attaching XDP resets many NICs.
  void place_gate();
  void set_handoff(bool wanted);
  /// The next step of a hand-over. `handoff` says whether the hand-off is wanted.
  void enter(Phase next, bool handoff);
  /// Adds the XDP links, and returns the number of queues that XDP has added to the device.
  unsigned lend(sys::LentDescriptors& to) const;

  [[nodiscard]] const InterfaceState& state() const { return state_; }

 private:
  using Hold = std::variant<sys::Fd, TcAttachment>;

  using Hook = std::pair<int, AttachMode>;

  void inherit(Inheritance& inheritance);
  void plan();
  /// The earlier generation's link on that hook, now with this one's program. Empty if none.
  sys::Fd swap_program(const Hook& hook);
  /// A device cannot have XDP in both modes. Returns a gate at TC for the moment between them.
  std::optional<TcAttachment> clear_other_mode(const sys::Link& hook, AttachMode mode);
  void resume();
  void let_go();
  [[nodiscard]] bool may_attach() const {
    return phase_ == Phase::serving || phase_ == Phase::switching;
  }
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
  Phase phase_;
  std::string name_;
  std::string state_dir_;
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
  std::map<Hook, Hold> gates_;
  std::map<Hook, sys::Fd> inherited_;  ///< The XDP links that still have the earlier gate.
};

}  // namespace syngate::dataplane
