// A daemon under a memory cap, for trying each bound at ten times its limit.
#pragma once

#include <fmt/core.h>
#include <sys/prctl.h>
#include <sys/resource.h>

#include "net/scene.hpp"

namespace syngate::net {

// A sanitizer shadows what the daemon touches, and its allocator gives little back.
#if __has_feature(thread_sanitizer)
inline constexpr std::size_t memory_slack = 48 << 20;
#elif __has_feature(address_sanitizer)
inline constexpr std::size_t memory_slack = 24 << 20;
#else
inline constexpr std::size_t memory_slack = 2 << 20;
#endif

/// For the test's own sockets.
inline void allow_all_descriptors() {
  rlimit descriptors{};
  ASSERT_EQ(getrlimit(RLIMIT_NOFILE, &descriptors), 0);
  descriptors.rlim_cur = descriptors.rlim_max;
  ASSERT_EQ(setrlimit(RLIMIT_NOFILE, &descriptors), 0);
}

/// Debian gives any process huge pages, in which memory grows by steps as large as the slack. The
/// daemon inherits this setting.
struct SmallPages {
  SmallPages() { EXPECT_EQ(prctl(PR_SET_THP_DISABLE, 1, 0, 0, 0), 0); }
};

/// The daemon may take 64 MiB more than it has at the start.
class CappedScene : SmallPages, public ServerScene {
 public:
  explicit CappedScene(const std::string& config, const NetworkOptions& network = {})
      : ServerScene(config, network, {.wrapper = {"env", "ASAN_OPTIONS=quarantine_size_mb=1"}}) {
    net.server.sh(
        fmt::format("prlimit --pid {0} --data=$((($(awk '/^VmData/ {{ print $2 }}' "
                    "/proc/{0}/status) + 65536) * 1024))",
                    daemon.process().id()));
    mark();
  }

  /// For when the limit is first reached, if that takes memory.
  void mark() { marked_ = held(); }
  /// For the peak of the load: whether memory has stayed at the mark, but for `allowed`.
  testing::AssertionResult is_flat(std::size_t allowed = 0) {
    const std::size_t now = held();
    return testing::AssertionResult(now < marked_ + allowed + memory_slack)
           << "memory went from " << marked_ << " to " << now;
  }
  /// The server's TCP sockets in any state but listening, requests included.
  [[nodiscard]] std::size_t kernel_sockets() const {
    return std::stoul(net.server.sh("ss -Htn state connected | wc -l"));
  }

 private:
  /// Resident memory, and what the kernel charges for the daemon's BPF maps and programs.
  std::size_t held() {
    const std::string locked = net.server.sh(fmt::format(
        "cat /proc/{}/fdinfo/* 2>/dev/null | awk '/^memlock/ {{ sum += $2 }} END {{ print sum }}'",
        daemon.process().id()));
    return daemon.process().resident_bytes() + std::stoul(locked);
  }

  std::size_t marked_ = 0;
};

}  // namespace syngate::net
