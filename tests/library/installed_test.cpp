// Installs the library, builds the example against that copy, and serves Linux clients with it.

#include <gmock/gmock.h>

#include "net/files.hpp"
#include "net/network.hpp"
#include "net/socket.hpp"

namespace syngate {
namespace {

std::string build_example(const net::Namespace& where, const net::TempDir& folder) {
  const std::vector<std::vector<std::string>> steps{
      {CMAKE_PROGRAM, "--install", BUILD_FOLDER, "--component", "library", "--prefix",
       folder / "prefix"},
      {CMAKE_PROGRAM, "-G", "Ninja", "-S", EXAMPLE_FOLDER, "-B", folder / "build",
       "-DCMAKE_PREFIX_PATH=" + folder / "prefix",
       std::string("-DCMAKE_CXX_COMPILER=") + EXAMPLE_COMPILER,
       std::string("-DCMAKE_CXX_FLAGS=") + EXAMPLE_FLAGS},
      {CMAKE_PROGRAM, "--build", folder / "build"},
  };
  for (const auto& step : steps) {
    const auto outcome = net::Process(where, step).wait(std::chrono::minutes(4));
    if (outcome.status != 0) throw std::runtime_error(outcome.out + outcome.err);
  }
  return folder / "build/shout";
}

TEST(InstalledLibrary, TheExampleServesFastOpenAndMptcpClients) {
  const net::Network network;
  const net::TempDir folder;
  const auto example = build_example(network.server, folder);
  EXPECT_THAT(network.server.exec({example, "eth9"}).err, testing::HasSubstr("No such device"));

  net::Process server(network.server, {example, net::server_device});
  ASSERT_TRUE(net::eventually([&] { return server.err().ends_with("listening\n"); }))
      << server.err();
  const auto shout = [&](const net::SocketOptions& options) {
    auto socket = net::Socket::connect(network.client, "198.18.0.2:7000", options);
    EXPECT_EQ(socket.echo("hello"), "HELLO");
    return socket;
  };
  EXPECT_FALSE(shout({.fastopen = true}).used_fastopen());
  EXPECT_TRUE(shout({.fastopen = true}).used_fastopen());
  EXPECT_TRUE(shout({.mptcp = true}).is_mptcp());
  shout({}).reset();
  EXPECT_TRUE(net::eventually([&] { return server.err().ends_with("reset by peer\n"); }));

  const auto outcome = server.stop();
  EXPECT_EQ(outcome.status, 0) << outcome.err;
  EXPECT_THAT(network.server.sh("ip link show srv0"), testing::Not(testing::HasSubstr("xdp")));
}

}  // namespace
}  // namespace syngate
