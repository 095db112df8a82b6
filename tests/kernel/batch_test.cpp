// Segments that reach the hand-off in one batch, before the kernel has seen the first.
#include "site.hpp"
#include "sys/error.hpp"

namespace syngate::kernel_test {
namespace {

TEST(KernelHandoff, SegmentsInOneBatchWithTheAckAreNotLost) {
  const net::Network network;
  const net::Listener listener(network.server, web_v4);
  const net::Daemon daemon(network.server, web(stateless));
  net::defer_receiving(network.server_end(), 20ms);
  Tap tap(network);
  EXPECT_TRUE(net::eventually([&] {
    const std::uint64_t before = daemon.counter("kernel_behind_cookie");
    Peer peer(tap, {});
    peer.syn();
    peer.send();
    peer.send({.data = "one "});
    peer.send({.flags = wire::fin | wire::ack, .offset = 4, .data = "two"});
    const net::Socket accepted = listener.accept();
    if (daemon.counter("kernel_behind_cookie") != before + 2) return false;
    EXPECT_EQ(accepted.receive_all(), "one two");
    return true;
  }));
}

/// Without PSH, the last segment of a batch waits for the next one.
constexpr std::uint8_t pushed = wire::ack | wire::psh;

/// Repeats `attempt` until a batch held all of its segments, which then draw one reset.
void until_a_reset_is_withheld(const net::Daemon& daemon, const std::function<void()>& attempt) {
  const std::uint64_t before = daemon.counter("kernel_reset_withheld");
  for (int tries = 0; daemon.counter("kernel_reset_withheld") == before; ++tries) {
    ASSERT_LT(tries, 20);
    ASSERT_NO_FATAL_FAILURE(attempt());
  }
}

TEST_P(EachAttachMode, ACorruptedOpeningSegmentCostsOnlyARetransmission) {
  const net::Network network;
  const net::Listener tcp(network.server, "[::]:80");
  const net::Listener mptcp(network.server, "[::]:81", {.mptcp = true});
  const net::Daemon daemon(network.server, attach() + on_two_ports);
  net::defer_receiving(network.server_end(), 20ms);
  Tap tap(network);
  for (const Offer& offer : {Offer{}, Offer{.ipv6 = true}, Offer{.port = 81}}) {
    until_a_reset_is_withheld(daemon, [&] {
      Peer peer(tap, offer);
      peer.syn();
      peer.send({.data = "one ", .corrupted = true});
      peer.send({.flags = pushed, .offset = 4, .data = "two"});
      Peer(tap, offer).syn();  // Its answer follows whatever those two drew.
      peer.send({.data = "one "});
      const net::Socket accepted = (offer.port == 80 ? tcp : mptcp).accept();
      peer.send({.flags = pushed, .offset = 4, .data = "two"});
      ASSERT_EQ(accepted.receive(7), "one two");
      ASSERT_EQ(peer.receive().flags, wire::ack);

      accepted.reset();
      while (!peer.receive().has(wire::rst)) continue;
    });
  }
}

TEST(KernelHandoff, AClientThatLosesTheLastPlaceWithinABatchIsNotReset) {
  const net::Network network;
  const net::Listener listener(network.server, web_v4);
  sys::check(::listen(listener.fd(), 0), "shorten the accept queue");
  const net::Daemon daemon(network.server, web(stateless));
  net::defer_receiving(network.server_end(), 20ms);
  Tap tap(network);
  until_a_reset_is_withheld(daemon, [&] {
    Peer winner(tap, {});
    Peer loser(tap, {});
    Peer bystander(tap, {.port = 81});
    winner.syn();
    loser.syn();
    winner.send();
    loser.send({.data = "one "});
    loser.send({.flags = pushed, .offset = 4, .data = "two"});
    bystander.syn();
    const net::Socket first = listener.accept();
    loser.send({.data = "one two"});
    ASSERT_EQ(listener.accept().receive(7), "one two");
    ASSERT_EQ(loser.receive().flags & wire::rst, 0);
  });
}

}  // namespace
}  // namespace syngate::kernel_test
