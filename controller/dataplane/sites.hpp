// The interfaces of one gate, as they come and go.
#pragma once

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "dataplane/service_table.hpp"
#include "dataplane/site.hpp"

namespace syngate::dataplane {

/// It keeps to the network namespace of the first add(). Failures throw sys::Error.
class Sites {
 public:
  Sites(const GateSettings& settings, Programs& programs, DeviceTable& devices,
        ServiceTable& services)
      : settings_(settings),
        programs_(programs),
        devices_(devices),
        services_(services),
        phase_(settings.inheritance ? Phase::preparing : Phase::serving) {}

  void add(const std::string& name);
  /// A failure on one interface is thrown once the others have been seen to.
  void refresh();
  void set_handoff(bool wanted);
  /// As Dataplane's.
  void enter(Phase phase);
  std::map<std::string, unsigned> lend(sys::LentDescriptors& to) const;

  [[nodiscard]] std::vector<InterfaceState> states() const;
  [[nodiscard]] std::vector<int> indices() const;
  [[nodiscard]] AttachMode first_mode() const;
  [[nodiscard]] Phase phase() const { return phase_; }

 private:
  struct Slot {
    std::string name;
    std::unique_ptr<Site> site;  ///< Null while the device is gone.
    std::string failure;         ///< Of the last attempt to attach again.
  };

  void open(InterfaceId id, const sys::Links& links);
  void reopen(InterfaceId id, const sys::Links& links);
  void refuse_overlap(const std::string& name, const sys::Links& links) const;
  void tell_of_host(const sys::Links& links);

  const GateSettings& settings_;
  Programs& programs_;
  DeviceTable& devices_;
  ServiceTable& services_;
  Phase phase_;
  std::optional<sys::Netlink> netlink_;
  std::vector<Slot> slots_;
  bool handoff_ = false;
};

}  // namespace syngate::dataplane
