// The BPF filters of a device's clsact or ingress qdisc, through netlink.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "sys/netlink.hpp"

namespace syngate::dataplane {

struct ClsactFilter {
  bool egress = false;
  std::uint16_t priority = 0;
  std::uint32_t handle = 0;
  std::string name;           ///< Of a BPF filter.
  std::uint32_t program = 0;  ///< Its id.
};

/// Failures throw sys::Error.
class Clsact {
 public:
  enum class Qdisc : std::uint8_t { none, ingress, clsact };

  /// `netlink` must outlive it. `name` names the device in errors.
  Clsact(sys::Netlink& netlink, int index, std::string name)
      : netlink_(netlink), index_(index), name_(std::move(name)) {}

  /// The devices of the namespace that have one of the two qdiscs.
  static std::vector<int> devices(sys::Netlink& netlink);

  [[nodiscard]] Qdisc qdisc() const;
  /// False if the device has one already.
  [[nodiscard]] bool add_qdisc() const;
  void remove_qdisc() const;

  /// Those of every kind and owner, at ingress and then at egress, in the order in which they run.
  [[nodiscard]] std::vector<ClsactFilter> filters() const;
  /// Adds a filter for all protocols, in front of the others of its priority. False if that
  /// priority belongs to another kind of filter or to one protocol.
  [[nodiscard]] bool add(const ClsactFilter& filter, int program) const;
  void remove(const ClsactFilter& filter) const;

 private:
  sys::Netlink& netlink_;
  int index_;
  std::string name_;
};

}  // namespace syngate::dataplane
