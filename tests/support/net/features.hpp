// What a test may need and an older supported kernel lacks. Each is probed.
#pragma once

#include <string_view>

namespace syngate::net {

struct Feature {
  std::string_view name;
  unsigned major;  ///< With `minor`, the Linux that brought it.
  unsigned minor;
  bool (*probe)();
};

extern const Feature mptcp_fastopen_server;
extern const Feature mptcp_maxseg;
extern const Feature mptcp_close_timeout;
extern const Feature foreign_cookies;
extern const Feature multi_buffer_af_xdp;

/// Throws if the feature is missing from a kernel that should have it, or while the environment
/// has SYNGATE_EVERY_TEST, as in CI.
bool has(const Feature& feature);

}  // namespace syngate::net

/// Leaves the rest of a test out on a kernel without `feature`, and says so.
#define SYNGATE_NEEDS(feature)       \
  if (!::syngate::net::has(feature)) \
  GTEST_SKIP() << "Left out, since this kernel lacks " << (feature).name
