// Here syngate is the client, in the server's namespace, and Linux serves from the other.
#include <fcntl.h>
#include <unistd.h>

#include "support.hpp"

namespace syngate::operation {
namespace {

const std::string linux_echo_address = "198.18.0.1:7";

TEST(Connect, CarriesBothDirectionsAndTellsHowItEnded) {
  const net::Network network;
  const net::Server echo(network.client, "[::]:7", net::serve_echo, {.mptcp = true});
  const net::Server cutter(network.client, "198.18.0.1:8", [](Socket& socket) {
    std::ignore = socket.receive(1);
    socket.reset();
  });
  const Daemon daemon(network.server, "");
  const std::string data = net::pattern(1 << 20);
  const net::Outcome outcome = daemon.cli({"connect", "--mptcp", "[2001:db8::1]:7"}, data);
  EXPECT_EQ(outcome.status, 0) << outcome.err;
  EXPECT_TRUE(outcome.out == data);
  EXPECT_EQ(network.client.counter("MPTcpExtMPCapableACKRX"), 1U);

  EXPECT_THAT(daemon.cli({"connect", "198.18.0.1:9"}), fails_with(1, "refused"));
  EXPECT_THAT(daemon.cli({"connect", "198.18.0.1:8"}, "x"), fails_with(1, "reset"));
  EXPECT_THAT(daemon.cli({"connect", "192.0.2.1:7"}), fails_with(1, "unreachable"));
  EXPECT_THAT(daemon.cli({"connect", "--source", "198.18.0.9", linux_echo_address}),
              fails_with(1, "no such address"));
}

TEST(Connect, BeingKilledInTheMiddleOfItsInputResetsTheServer) {
  const net::Network network;
  const net::Listener listener(network.client, linux_echo_address);
  const Daemon daemon(network.server, "");
  std::array<int, 2> ends{};
  ASSERT_EQ(::pipe2(ends.data(), O_CLOEXEC), 0);
  const sys::Fd input(ends[0]);
  const sys::Fd feed(ends[1]);
  ASSERT_EQ(::write(feed.get(), "part", 4), 4);
  auto command = daemon.command({"connect", linux_echo_address});
  command.insert(command.begin(), {"sh", "-c", "exec \"$@\" <&3", "sh"});
  net::Process client(network.server, command, {.descriptor = input.get()});

  const Socket server = listener.accept();
  EXPECT_EQ(server.receive(4), "part");
  client.stop(SIGKILL);
  EXPECT_THAT([&] { std::ignore = server.receive_all(); },
              testing::ThrowsMessage<std::exception>(HasSubstr("reset")));
}

TEST(Connect, TheCookieCacheIsListedStoredAndFlushed) {
  const net::Network network;
  network.client.set_sysctl("net.ipv4.tcp_fastopen_key", known_key);
  const net::Server echo(network.client, linux_echo_address, net::serve_echo, {.fastopen = true});
  Daemon daemon(network.server, "", {.start = false});
  const auto accepted_after_connecting = [&] {
    EXPECT_THAT(daemon.cli({"connect", "--fastopen", linux_echo_address}, "hi"),
                testing::FieldsAre(0, "hi", ""));
    return network.client.counter("TcpExtTCPFastOpenPassive");
  };
  // With no daemon, connect attaches by itself.
  EXPECT_EQ(accepted_after_connecting(), 0U);
  EXPECT_FALSE(has_xdp(network.server));
  daemon.start();
  EXPECT_THAT(daemon.must({"cache", "list"}),
              ContainsRegex("198.18.0.2 +198.18.0.1 +[0-9a-f]{16} +34 +1460"));
  EXPECT_EQ(accepted_after_connecting(), 1U);

  const std::string path = daemon.state_dir() + "/cookies";
  EXPECT_EQ(network.server.sh("stat -c %a " + path), "600\n");
  EXPECT_EQ(daemon.json({"cache", "flush"})["flushed"], 1);
  EXPECT_EQ(network.server.sh("cat " + path + " 2>&1 | grep -c 198.18 || true"), "0\n");
  EXPECT_EQ(accepted_after_connecting(), 1U);

  EXPECT_TRUE(
      eventually([&] { return network.server.exec({"grep", "198.18", path}).status == 0; }));
  daemon.kill();
  daemon.start();
  EXPECT_EQ(accepted_after_connecting(), 2U);

  daemon.stop();
  const std::string damaged = net::read_file(path).replace(30, 1, "?");
  net::write_file(path, damaged);
  daemon.start();
  EXPECT_THAT(daemon.log(), HasSubstr("warning: the cookie cache " + path + " is damaged"));
  EXPECT_EQ(net::read_file(path + ".damaged"), damaged);
  EXPECT_EQ(daemon.must({"cache", "list"}), "The cache is empty.\n");
}

}  // namespace
}  // namespace syngate::operation
