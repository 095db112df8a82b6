// The program that gives one cgroup's sockets the User Timeout Option.
#pragma once

#include <cstdint>
#include <map>
#include <string>

#include "dataplane/object.hpp"
#include "kernel/backend.hpp"
#include "kernel/cgroups.hpp"
#include "syngate/abi/kernel.h"
#include "syngate/options.hpp"
#include "sys/fd.hpp"

namespace syngate::kernel {

using UtoPolicies = std::map<Endpoint, UtoPolicy>;

/// Loads the program without attaching it, which shows whether this kernel can run it.
dataplane::BpfObject load_uto_program();

/// Attached for as long as it lives, beside any other programs. Failures throw sys::Error.
class UtoProgram {
 public:
  /// `path` names the cgroup in errors.
  UtoProgram(const Cgroup& cgroup, const std::string& path);

  /// Replaces the policies. Connections take a changed one with the next segment that they send.
  void set_policies(UtoPolicies policies);
  void add_counters_to(UtoCounters& sums) const;

 private:
  void announce() const;

  dataplane::BpfObject object_;
  sys::Fd link_;
  UtoPolicies policies_;
};

}  // namespace syngate::kernel
