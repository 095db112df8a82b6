#include <linux/sockios.h>
#include <sys/ioctl.h>
#include <sys/socket.h>

#include "fixture.hpp"
#include "sys/socket_address.hpp"

namespace syngate::runtime_test {
namespace {

using namespace std::string_literals;

constexpr const char* backend_at = "127.0.0.1:8080";

class Relay : public Bed {
 protected:
  struct Pair {
    Socket client;
    Socket backend;
  };
  Pair open_pair(const net::SocketOptions& options = {}) const {
    auto client = call(80, options);
    return {std::move(client), listener.accept()};
  }

  net::Listener listener{network.server, backend_at};
};

/// Sends the pattern until the socket has taken nothing for a while, and returns how much that was.
std::size_t send_until_stalled(const Socket& socket, std::size_t most) {
  const std::string block = net::pattern(most);
  std::size_t sent = 0;
  const auto took_more = [&] {
    const auto count = send(socket.fd(), &block[sent], most - sent, MSG_DONTWAIT | MSG_NOSIGNAL);
    if (count > 0) sent += static_cast<std::size_t>(count);
    return count > 0;
  };
  while (sent < most && net::eventually(took_more, std::chrono::milliseconds(300))) continue;
  return sent;
}

void send_and_reset(const Socket& socket, std::size_t size) {
  socket.send(net::pattern(size));
  ASSERT_TRUE(net::eventually([&] {
    int unacknowledged = 0;
    return ioctl(socket.fd(), SIOCOUTQ, &unacknowledged) == 0 && unacknowledged == 0;
  }));
  socket.reset();
}

TEST_F(Relay, CarriesEveryByteToTcpAndUnixBackendsAndFreesWhatItUsed) {
  const net::TempDir folder;
  const net::Server over_ip(network.server, "[::1]:7", net::serve_echo);
  const net::Server over_unix(network.server, "unix:" + folder / "echo", net::serve_echo);
  start(service(81, "[::1]:7", "mptcp = true") + service(82, "unix:" + folder / "echo"));
  const auto descriptors = daemon->process().descriptors();

  constexpr std::size_t size = 4 * mebibyte;
  EXPECT_EQ(net::echo_pattern(call(81), size), net::whole(size));
  EXPECT_EQ(net::echo_pattern(call(81, {.mptcp = true}), size), net::whole(size));
  EXPECT_EQ(net::echo_pattern(call(82), size), net::whole(size));
  EXPECT_EQ(net::echo_pattern(call(81), 0), net::whole(0));
  EXPECT_EQ(daemon->counter("relay_bytes_to_socket"), 3 * size);
  EXPECT_EQ(daemon->counter("relay_bytes_from_socket"), 3 * size);
  EXPECT_TRUE(all_closed());
  EXPECT_TRUE(net::eventually([&] { return daemon->process().descriptors() <= descriptors; }));
}

TEST_F(Relay, PassesOnAHalfCloseFromEitherSide) {
  start(service(80, backend_at));
  for (const bool client_first : {true, false}) {
    const Pair pair = open_pair();
    const Socket& first = client_first ? pair.client : pair.backend;
    const Socket& second = client_first ? pair.backend : pair.client;
    net::send_pattern(first, 1000);
    EXPECT_EQ(net::receive_pattern(second), net::whole(1000));
    net::send_pattern(second, 50'000);
    EXPECT_EQ(net::receive_pattern(first), net::whole(50'000));
  }
}

TEST_F(Relay, AReaderThatStopsHoldsBackTheWriterAndLosesNothing) {
  constexpr std::size_t beyond_all_buffers = 48 * mebibyte;
  start(service(80, backend_at));
  const Pair pair = open_pair();
  for (const auto& [writer, reader] :
       {std::pair(&pair.client, &pair.backend), std::pair(&pair.backend, &pair.client)}) {
    const auto sent = send_until_stalled(*writer, beyond_all_buffers);
    EXPECT_LT(sent, beyond_all_buffers);
    writer->shutdown();
    EXPECT_EQ(net::receive_pattern(*reader), net::whole(sent));
  }
}

TEST_F(Relay, AResetOnEitherSideFollowsTheBytesBeforeIt) {
  constexpr std::size_t size = 30'000;
  start(service(80, backend_at, "mptcp = true"));
  const Pair first = open_pair();
  send_and_reset(first.backend, size);
  EXPECT_EQ(net::receive_pattern(first.client), (Transfer{size, Ending::reset}));

  const Pair second = open_pair();
  send_and_reset(second.client, size);
  EXPECT_EQ(net::receive_pattern(second.backend), (Transfer{size, Ending::reset}));

  const Pair multipath = open_pair({.mptcp = true});
  multipath.client.send("x");
  EXPECT_EQ(multipath.backend.receive(1), "x");
  send_and_reset(multipath.backend, size);
  EXPECT_EQ(net::receive_pattern(multipath.client).ending, Ending::reset);
  EXPECT_EQ(daemon->counter("relay_socket_cut"), 2U);
  EXPECT_EQ(daemon->counter("relay_stream_cut"), 1U);
}

TEST_F(Relay, AResetReachesAReaderThatHadStopped) {
  start(service(80, backend_at));
  const Pair pair = open_pair({.receive_buffer = 4096});
  send_and_reset(pair.backend, 50'000);
  EXPECT_TRUE(all_closed());
  EXPECT_EQ(net::receive_pattern(pair.client).ending, Ending::reset);
}

// Each seems to be there, so that the relay learns better only from its first client.
TEST_F(Relay, ABackendThatIsDownOrSilentGivesTheClientAReset) {
  const net::TempDir folder;
  const net::Listener refusing(network.server, "127.0.0.1:8081");
  const net::Listener silent(network.server, "127.0.0.1:8083");
  const sys::Fd deaf(::socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0));
  const auto path = sys::SocketAddress::of_path(folder / "none");
  sys::check(::bind(deaf.get(), path.get(), path.size()), "bind");
  network.server.sh(R"(nft 'add table ip t; add chain ip t c { type filter hook input priority 0; };
                            add rule ip t c tcp dport 8081 reject with tcp reset;
                            add rule ip t c tcp dport 8083 drop')");
  start(service(81, "127.0.0.1:8081") + service(82, "unix:" + folder / "none") +
        service(83, "127.0.0.1:8083", "connect_timeout = '100ms'"));
  EXPECT_TRUE(is_reset([&] { return call(81); }));
  EXPECT_TRUE(is_reset([&] { return call(82); }));
  EXPECT_TRUE(is_reset([&] {
    auto client = call(83);
    ::shutdown(client.fd(), SHUT_WR);
    return client;
  }));
  EXPECT_EQ(daemon->counter("backend_unreachable"), 2U);
  EXPECT_EQ(daemon->counter("backend_timed_out"), 1U);
}

TEST_F(Relay, WaitsForRoomInAUnixBackendsBacklog) {
  const net::TempDir folder;
  const net::Listener narrow(network.server, "unix:" + folder / "narrow");
  listen(narrow.fd(), 0);
  start(service(80, "unix:" + folder / "narrow", "connect_timeout = '1m'"));
  const std::array clients{call(80), call(80), call(80)};
  for (const Socket& client : clients) net::send_pattern(client, 10);
  ASSERT_TRUE(daemon->reaches("relay_connections", clients.size()));
  for (std::size_t i = 0; i < clients.size(); ++i) {
    EXPECT_EQ(net::receive_pattern(narrow.accept()), net::whole(10));
  }
}

TEST_F(Relay, AnIdleConnectionIsResetOnBothSides) {
  start(service(80, backend_at, "idle_timeout = '500ms'"));
  EXPECT_TRUE(is_reset([&] { return call(80); }));
  EXPECT_TRUE(is_reset([&] { return listener.accept(); }));
  EXPECT_EQ(daemon->counter("idle_timeouts"), 1U);
}

TEST_F(Relay, TheProxyHeaderNamesTheClientBeforeItsFirstByte) {
  start(service(80, backend_at, "proxy_protocol = true"));
  const auto signature = "\r\n\r\n\0\r\nQUIT\n"s;
  const auto ports = "\x12\x34\0\x50"s;
  const Pair v4 = open_pair({.source = "198.18.0.1:4660"});
  EXPECT_EQ(v4.backend.receive(28),
            signature + "\x21\x11\0\x0c\xc6\x12\0\x01\xc6\x12\0\x02"s + ports);

  const auto v6 =
      Socket::connect(network.client, "[2001:db8::2]:80", {.source = "[2001:db8::1]:4660"});
  v6.send("data");
  const auto prefix = "\x20\x01\x0d\xb8"s + std::string(11, '\0');
  EXPECT_EQ(listener.accept().receive(56),
            signature + "\x21\x21\0\x24"s + prefix + "\x01" + prefix + "\x02" + ports + "data");
}

TEST_F(Relay, UrgentDataStaysInLineBothWays) {
  start(service(80, backend_at));
  const Pair pair = open_pair();
  pair.client.send("x");
  EXPECT_EQ(pair.backend.receive(1), "x");
  daemon->process().signal(SIGSTOP);
  ASSERT_EQ(send(pair.backend.fd(), "ab!", 3, MSG_OOB), 3);
  pair.backend.send("cd");
  daemon->process().signal(SIGCONT);
  EXPECT_EQ(pair.client.receive(5), "ab!cd");
  ASSERT_EQ(send(pair.client.fd(), "ef!", 3, MSG_OOB), 3);
  EXPECT_EQ(pair.backend.receive(3), "ef!");
}

TEST_F(Relay, AnAddressAddedWhileDescriptorsAreOutIsServedAfterwards) {
  start(service(80, backend_at));
  const Pair old = open_pair();
  const auto limit = limit_descriptors(3);
  EXPECT_TRUE(is_reset([&] { return call(80); }));
  network.server.sh("ip address add 198.18.0.3/24 dev srv0");
  old.client.send("still");
  EXPECT_EQ(old.backend.receive(5), "still");

  limit_descriptors(limit);
  EXPECT_EQ(daemon->counter("sockets_exhausted"), 1U);
  ASSERT_TRUE(opens("198.18.0.3:80"));
  EXPECT_EQ(listener.accept().receive_all(), "");
}

TEST_F(Relay, AKilledDaemonResetsItsBackendsAndLocalClients) {
  const net::Server far(network.client, "198.18.0.1:7", net::serve_echo);
  start(service(80, backend_at) + forward(9000, "198.18.0.1:7"));
  const Pair pair = open_pair();
  pair.client.send("x");
  EXPECT_EQ(pair.backend.receive(1), "x");
  const auto local = call_local(9000);
  EXPECT_EQ(local.echo("x"), "x");
  daemon->kill();
  EXPECT_EQ(net::receive_pattern(pair.backend).ending, Ending::reset);
  EXPECT_EQ(net::receive_pattern(local).ending, Ending::reset);
}

}  // namespace
}  // namespace syngate::runtime_test
