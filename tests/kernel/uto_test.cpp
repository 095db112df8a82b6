// The User Timeout Option on kernel sockets. Each daemon runs as under `ip netns exec`.
#include "net/cgroup.hpp"
#include "site.hpp"

namespace syngate::kernel_test {
namespace {

net::Frame uto_option(std::uint8_t high, std::uint8_t low) { return {28, 4, high, low}; }

int timeout_seconds(const net::Socket& socket) {
  return socket.option(IPPROTO_TCP, TCP_USER_TIMEOUT) / 1000;
}

class KernelUto : public testing::Test {
 protected:
  [[nodiscard]] std::string service(const std::string& keys = {}) const {
    return web(keys + "uto = { advertise = '5m', min = '100s', max = '1h' }\ncgroup = '" +
               cgroup.path() + "'\n");
  }
  [[nodiscard]] net::Listener listen(const net::Namespace& where, const std::string& at,
                                     const net::SocketOptions& options = {}) const {
    return cgroup.inside([&] { return net::Listener(where, at, options); });
  }

  /// A scripted client's connection.
  struct Talk {
    /// Sends a byte with `options`, and returns the socket's timeout once it has arrived.
    int say(const net::Frame& options = {}) {
      peer.send({.offset = sent++, .data = "x", .more_options = options});
      EXPECT_EQ(socket.receive(1), "x");
      return timeout_seconds(socket);
    }
    /// Sends a byte, and returns what the server's acknowledgement advertises.
    std::optional<std::chrono::seconds> advertised() {
      while (!peer.heard_nothing_more()) continue;
      socket.set_option(IPPROTO_TCP, TCP_QUICKACK, 1);
      say();
      return peer.receive().options.user_timeout;
    }

    Peer peer;
    net::Socket socket;
    std::int64_t sent = 0;
  };

  Talk open(const net::Listener& listener, const Offer& offer = {}, const Step& ack = {}) {
    Peer peer(tap, offer);
    EXPECT_EQ(peer.syn().options.user_timeout, 300s);
    peer.send(ack);
    return {peer, listener.accept()};
  }

  net::Network network;
  net::TestCgroup cgroup{network.server};
  Tap tap{network};
};

TEST_F(KernelUto, IsAdvertisedAndFollowsThePeerWithinTheLimits) {
  const net::Listener listener = listen(network.server, "[::]:80");
  const net::Daemon daemon(network.server, service());
  for (const bool ipv6 : {false, true}) {
    Talk talk = open(listener, {.ipv6 = ipv6});
    EXPECT_EQ(timeout_seconds(talk.socket), 300);
    EXPECT_EQ(talk.advertised(), 300s);
    EXPECT_EQ(talk.advertised(), std::nullopt);
    EXPECT_EQ(talk.say(uto_option(0x02, 0x58)), 600);
    EXPECT_EQ(talk.say(uto_option(0x80, 20)), 1200) << "minutes";
    EXPECT_EQ(talk.say(uto_option(0x80, 0)), 1200) << "zero";
    EXPECT_EQ(talk.say({28, 3, 9, 1}), 1200) << "too short";
    EXPECT_EQ(talk.say({28, 6, 9, 9, 9, 9}), 1200) << "too long";
    EXPECT_EQ(talk.say(uto_option(0xff, 0xff)), 3600);
    EXPECT_EQ(talk.say(uto_option(0, 1)), 300);
  }
  EXPECT_EQ(timeout_seconds(open(listener, {.user_timeout = 900s}).socket), 900);

  Talk talk = open(listener, {}, {.more_options = uto_option(0x80, 10)});
  EXPECT_EQ(talk.advertised(), 300s);
  EXPECT_EQ(timeout_seconds(talk.socket), 600);
  daemon.must({"uto", "set", "web", "advertise=200s", "changeable=false"});
  EXPECT_EQ(talk.advertised(), 200s);
  EXPECT_EQ(talk.say(uto_option(0x80, 30)), 200);
  EXPECT_EQ(daemon.counter("uto_failed"), 0);
}

TEST_F(KernelUto, NeverOverridesTheApplicationAndWorksWhileStateless) {
  const net::Daemon daemon(network.server, service(stateless));
  const net::Listener listener = listen(network.server, web_v4);
  ASSERT_TRUE(daemon.guards_a_listener());
  Talk talk = open(listener, {}, {.more_options = uto_option(0x80, 10)});
  EXPECT_EQ(timeout_seconds(talk.socket), 600);
  talk.socket.set_option(IPPROTO_TCP, TCP_USER_TIMEOUT, 7000);
  EXPECT_EQ(talk.say(uto_option(0x80, 20)), 7);

  const int inherited = 9000;
  ASSERT_EQ(::setsockopt(listener.fd(), IPPROTO_TCP, TCP_USER_TIMEOUT, &inherited, 4), 0);
  EXPECT_EQ(open(listener).say(uto_option(0x80, 20)), 9);
  EXPECT_EQ(daemon.counter("uto_left_alone"), 2);
}

TEST_F(KernelUto, LeavesOtherPortsAddressesNamespacesAndCgroupsAlone) {
  const net::Daemon daemon(network.server, service());
  const auto timeout_at = [](const net::Listener& listener, const net::Namespace& from,
                             const std::string& to) {
    const auto client = net::Socket::connect(from, to);
    return timeout_seconds(listener.accept());
  };
  const net::Listener ours = listen(network.server, "0.0.0.0:80");
  EXPECT_EQ(timeout_at(ours, network.client, web_v4), 300);
  EXPECT_EQ(timeout_at(ours, network.server, "127.0.0.1:80"), 0);
  EXPECT_EQ(timeout_at(listen(network.server, "0.0.0.0:81"), network.client, "198.18.0.2:81"), 0);
  EXPECT_EQ(timeout_at(net::Listener(network.server, web_v6), network.client, web_v6), 0);
  const net::Network twin;
  EXPECT_EQ(timeout_at(listen(twin.server, web_v4), twin.client, web_v4), 0);

  const net::Listener outside(network.server, web_v6);
  EXPECT_THAT(daemon.cli({"doctor"}).out, HasSubstr("[2001:db8::2]:80 is outside the cgroup"));
  daemon.configure(web("uto = { advertise = '5m' }\ncgroup = '/proc'\n"));
  const net::Outcome refusal = daemon.cli({"reload"});
  EXPECT_NE(refusal.status, 0);
  EXPECT_THAT(refusal.err, HasSubstr("cannot open the cgroup /proc"));
  EXPECT_EQ(timeout_at(ours, network.client, web_v4), 300);
}

TEST_F(KernelUto, FollowsACgroupThatIsMadeAnew) {
  const net::Daemon daemon(network.server, service());
  ASSERT_EQ(::rmdir(cgroup.path().c_str()), 0);
  ASSERT_EQ(::mkdir(cgroup.path().c_str(), 0700), 0);
  const net::Listener listener = listen(network.server, web_v4);
  EXPECT_TRUE(net::eventually([&] { return Peer(tap, {}).syn().options.user_timeout == 300s; }));
  EXPECT_EQ(timeout_seconds(open(listener).socket), 300);
}

TEST_F(KernelUto, EndsATcpConnectionAndAnMptcpSubflowWhosePeerIsSilent) {
  const net::Listener listener = listen(network.server, web_v4, {.mptcp = true});
  const net::Daemon daemon(network.server,
                           web("mptcp = true\nuto = { advertise = '1s', min = '1s' }\ncgroup = '" +
                               cgroup.path() + "'\n"));
  std::vector<net::Socket> accepted;
  for (const bool mptcp : {false, true}) {
    Peer peer(tap, {.mptcp = mptcp});
    EXPECT_EQ(peer.syn().options.user_timeout, 1s);
    peer.send();
    accepted.push_back(listener.accept());
    EXPECT_EQ(accepted.back().is_mptcp(), mptcp);
    accepted.back().send("never acknowledged");
  }
  // Without the option Linux would go on for a quarter of an hour.
  EXPECT_TRUE(
      net::eventually([&] { return network.server.counter("TcpExtTCPAbortOnTimeout") == 2; }));
}

TEST_F(KernelUto, ACgroupThatIsGoneBlocksNoChange) {
  const net::Daemon daemon(network.server, service());
  ASSERT_EQ(::rmdir(cgroup.path().c_str()), 0);
  EXPECT_EQ(daemon.cli({"uto", "set", "web", "advertise=10m"}).status, 0);
  EXPECT_EQ(daemon.cli({"reload"}).status, 0);
}

}  // namespace
}  // namespace syngate::kernel_test
