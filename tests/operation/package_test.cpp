// Everything is installed below a scratch folder.
#include "support.hpp"

namespace syngate::operation {
namespace {

/// Runs an installed copy where neither the sources nor the build can be seen.
void expect_to_serve(const net::Network& network, const std::string& binary,
                     const std::string& example, const net::TempDir& scratch) {
  network.server.sh("sed s/eth0/srv0/ " + example + " > " + scratch / "syngate.toml");
  net::Process daemon(network.server,
                      {"unshare", "--mount", "sh", "-ec",
                       "cd /; mount -t tmpfs none '" BUILD_DIR "'; mount -t tmpfs none '" SOURCE_DIR
                       "'; exec \"$@\"",
                       "sh", binary, "run", "-c", scratch / "syngate.toml", "--run-dir",
                       scratch / "run", "--state-dir", scratch / "state"});
  ASSERT_TRUE(prints(daemon, "serving on srv0")) << daemon.err();
  EXPECT_THAT(net::http_get(Socket::connect(network.client, "198.18.0.2:8080")),
              StartsWith("HTTP/1.1 200"));
  EXPECT_EQ(daemon.stop().status, 0);
}

TEST(Package, CmakeInstallsAWorkingCopyWithItsManualAndCompletion) {
  const net::Network network;
  const net::TempDir scratch;
  const std::string prefix = scratch / "prefix";
  network.server.sh("cmake --install '" BUILD_DIR "' --component daemon --prefix " + prefix);
  expect_to_serve(network, prefix + "/bin/syngate", prefix + "/share/syngate/syngate.toml",
                  scratch);

  EXPECT_THAT(
      network.server.exec({"man", "--warnings", "-l", prefix + "/share/man/man8/syngate.8"}),
      testing::FieldsAre(0, HasSubstr("syngate limit set SERVICE N"), ""));
  const auto complete = [&](const std::string& words) {
    return network.server
        .exec({"bash", "-c",
               ". " + prefix + "/share/bash-completion/completions/syngate; COMP_WORDS=(syngate " +
                   words +
                   "); COMP_CWORD=$((${#COMP_WORDS[@]} - 1)); _syngate; echo ${COMPREPLY[*]}"})
        .out;
  };
  EXPECT_EQ(complete("st"), "status stats\n");
  EXPECT_EQ(complete("-c file key ''"), "show set rotate\n");
  EXPECT_EQ(complete("key show --re"), "--reveal\n");
  EXPECT_EQ(complete("run --attach n"), "native\n");
}

TEST(Package, TheUnitIsHardened) {
  const net::Network network;
  const std::string unit = SOURCE_DIR "/packaging/syngate.service";
  EXPECT_THAT(net::read_file(unit), HasSubstr("\nType=notify\n"));
  // It fails above an exposure of 3.5 out of 10, and complains of any line that it cannot read.
  EXPECT_THAT(network.server.exec(
                  {"systemd-analyze", "security", "--offline=true", "--threshold=35", unit}),
              testing::FieldsAre(0, testing::_, Not(HasSubstr("syngate.service:"))));
}

}  // namespace
}  // namespace syngate::operation
