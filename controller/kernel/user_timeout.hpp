// The programs that give cgroups' sockets the User Timeout Option.
#pragma once

#include <cstdint>
#include <map>
#include <set>
#include <string>

#include "dataplane/object.hpp"
#include "kernel/backend.hpp"
#include "kernel/cgroups.hpp"
#include "syngate/abi/kernel.h"
#include "syngate/options.hpp"
#include "sys/descriptors.hpp"

namespace syngate::kernel {

using UtoPolicies = std::map<Endpoint, UtoPolicy>;

/// Loads the program without attaching it, which shows whether this kernel can run it.
dataplane::BpfObject load_uto_program();

/// Attached for as long as it lives, beside any other programs. Failures throw sys::Error.
class UtoProgram {
 public:
  /// `path` names the cgroup in errors. It goes on with what an `inherited` program knew of
  /// sockets.
  UtoProgram(const Cgroup& cgroup, const std::string& path, const sys::Descriptors& inherited = {});
  void lend(std::uint64_t cgroup, sys::LentDescriptors& to) const;

  /// Replaces the policies. Connections take a changed one with the next segment that they send.
  void set_policies(UtoPolicies policies);
  void add_counters_to(UtoCounters& sums) const;
  /// Whether the kernel refused to let a listener that was there first write the option.
  [[nodiscard]] bool has_silent_listeners() const { return home_.silent_listeners != 0; }

 private:
  void announce();

  dataplane::BpfObject object_;
  sys::Fd link_;
  UtoPolicies policies_;
  sg_uto_home home_{};
  bool announced_ = false;
};

/// A program for each cgroup that has a policy, by the cgroup's id.
class UtoPrograms {
 public:
  /// Does nothing for a cgroup that has its program.
  void attach(const Cgroup& cgroup, const std::string& path) {
    programs_.try_emplace(cgroup.id, cgroup, path, inherited_);
  }
  void lend(sys::LentDescriptors& to) const;
  void inherit(sys::Descriptors& from);
  void forget_inherited() { inherited_.clear(); }
  /// Detaches from the other cgroups, whose counts stay.
  void keep_only(const std::set<std::uint64_t>& cgroups);
  void set_policies(std::map<std::uint64_t, UtoPolicies> policies);
  [[nodiscard]] bool empty() const { return programs_.empty(); }
  [[nodiscard]] bool has_silent_listeners() const;
  [[nodiscard]] UtoCounters counters() const;

 private:
  std::map<std::uint64_t, UtoProgram> programs_;
  UtoCounters retired_{};
  sys::Descriptors inherited_;
};

}  // namespace syngate::kernel
