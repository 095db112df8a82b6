// A cgroup below the test's own, to which a daemon may attach.
#pragma once

#include <sys/stat.h>
#include <unistd.h>

#include <string>

#include "net/files.hpp"
#include "net/namespace.hpp"
#include "sys/error.hpp"

namespace syngate::net {

class TestCgroup {
 public:
  explicit TestCgroup(const Namespace& where)
      : parent_(where.sh(R"sh(printf %s "$(findmnt -nfo TARGET -t cgroup2)"
                              sed -n 's/^0:://p' /proc/self/cgroup | tr -d '\n')sh")),
        path_(parent_ + "/syngate-test-XXXXXX") {
    if (::mkdtemp(path_.data()) == nullptr) throw sys::Error("make " + path_, errno);
  }
  TestCgroup(const TestCgroup&) = delete;
  TestCgroup& operator=(const TestCgroup&) = delete;
  ~TestCgroup() { ::rmdir(path_.c_str()); }

  [[nodiscard]] const std::string& path() const { return path_; }

  /// Calls `make` with this process inside. A socket stays in the cgroup where it was made.
  template <typename Make>
  auto inside(const Make& make) const {
    write_file(path_ + "/cgroup.procs", "0");
    auto made = make();
    write_file(parent_ + "/cgroup.procs", "0");
    return made;
  }

 private:
  std::string parent_;
  std::string path_;
};

}  // namespace syngate::net
