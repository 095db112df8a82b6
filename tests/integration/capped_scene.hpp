// A daemon under a memory cap, for trying each bound at ten times its limit.
#pragma once

#include <fmt/core.h>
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

/// The daemon may take 64 MiB more than it has at the start.
class CappedScene : public ServerScene {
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
  void mark() { resident_ = daemon.process().resident_bytes(); }
  /// For the peak of the load: whether resident memory has stayed at the mark.
  testing::AssertionResult is_flat() {
    const std::size_t now = daemon.process().resident_bytes();
    return testing::AssertionResult(now < resident_ + memory_slack)
           << "resident memory went from " << resident_ << " to " << now;
  }

 private:
  std::size_t resident_ = 0;
};

}  // namespace syngate::net
