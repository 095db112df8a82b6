#include "kernel/cgroups.hpp"

#include <fcntl.h>
#include <fmt/core.h>
#include <linux/magic.h>
#include <sys/stat.h>
#include <sys/vfs.h>

#include <fstream>

#include "sys/error.hpp"

namespace syngate::kernel {
namespace {

/// Empty unless `path`, or its "unified" folder, is a cgroup of version 2.
sys::Fd open_cgroup_at(int root, const std::string& path) {
  for (const std::string& candidate : {path, path + "/unified"}) {
    sys::Fd folder(::openat(root, candidate.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
    struct statfs system{};
    if (::fstatfs(folder.get(), &system) == 0 && system.f_type == CGROUP2_SUPER_MAGIC) {
      return folder;
    }
  }
  return {};
}

/// 0 when there is none, or when the process has ended.
pid_t parent_of(pid_t process) {
  std::ifstream status(fmt::format("/proc/{}/status", process));
  for (std::string line; std::getline(status, line);) {
    if (line.starts_with("PPid:")) return std::stoi(line.substr(5));
  }
  return 0;
}

}  // namespace

Cgroups::Cgroups() {
  if (open_cgroup_at(AT_FDCWD, "/sys/fs/cgroup")) return;
  for (pid_t process = ::getppid(); process > 0; process = parent_of(process)) {
    sys::Fd root(::open(fmt::format("/proc/{}/root", process).c_str(), O_PATH | O_CLOEXEC));
    if (root && open_cgroup_at(root.get(), "sys/fs/cgroup")) {
      outer_root_ = std::move(root);
      return;
    }
  }
}

std::optional<Cgroup> Cgroups::find(const std::string& path) const {
  sys::Fd folder = open_cgroup_at(AT_FDCWD, path);
  if (!folder && outer_root_ && path.starts_with('/')) {
    folder = open_cgroup_at(outer_root_.get(), "." + path);
  }
  struct stat status{};
  if (!folder || ::fstat(folder.get(), &status) < 0) return {};
  return Cgroup{std::move(folder), status.st_ino};
}

Cgroup Cgroups::open(const std::string& path) const {
  if (auto cgroup = find(path)) return std::move(*cgroup);
  throw sys::Error("open the cgroup " + path, "it is not a folder of a cgroup2 file system",
                   "Set `cgroup` to the server's cgroup or one above it, or remove `uto`.");
}

}  // namespace syngate::kernel
