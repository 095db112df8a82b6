// Opens cgroup folders, also where /sys has been mounted anew without them.
#pragma once

#include <cstdint>
#include <optional>
#include <string>

#include "sys/fd.hpp"

namespace syngate::kernel {

struct Cgroup {
  sys::Fd folder;
  std::uint64_t id = 0;
};

/// `ip netns exec` hides /sys/fs/cgroup. Mounting it again would reset the mount options of the
/// host's one hierarchy, so paths are then looked up as the nearest ancestor process sees them.
class Cgroups {
 public:
  /// Looks for that process now, since a process that has dropped capabilities may not.
  Cgroups();

  /// On a host with both versions, "/sys/fs/cgroup" stands for its "unified" folder.
  /// None unless the path is a cgroup of version 2.
  [[nodiscard]] std::optional<Cgroup> find(const std::string& path) const;
  /// The same, but throws sys::Error.
  [[nodiscard]] Cgroup open(const std::string& path) const;

 private:
  sys::Fd outer_root_;
};

}  // namespace syngate::kernel
