// Sending through real AF_XDP sockets. Receiving needs the gate: see tests/runtime.

#include "xsk/socket.hpp"

#include <arpa/inet.h>
#include <gmock/gmock.h>

#include "net/features.hpp"
#include "net/network.hpp"
#include "net/socket.hpp"
#include "net/transfer.hpp"

namespace syngate::xsk {
namespace {

constexpr std::uint16_t experimental_type = 0x88b6;

std::unique_ptr<Socket> open_queue(const net::Network& network) {
  return network.server.run([] {
    const sys::Link link = sys::find_link(net::server_device);
    return std::make_unique<Socket>(link, 0, plan_binding(link, false));
  });
}

net::Socket open_tap(const net::Network& network) {
  sys::Fd tap(network.client.run(
      [] { return socket(AF_PACKET, SOCK_RAW | SOCK_CLOEXEC, htons(experimental_type)); }));
  return {std::move(tap), net::patience};
}

std::string frame_of(std::size_t size, std::size_t number) {
  return std::string(12, '\xff') + "\x88\xb6" + net::pattern(size - 14, number);
}

void queue_frame(Socket& socket, const std::string& frame) {
  const MutableBytes room = socket.frame(frame.size());
  ASSERT_EQ(room.size(), frame.size());
  std::memcpy(room.data(), frame.data(), frame.size());
  socket.send(frame.size());
}

TEST(XskSocket, SendsFramesOfEverySizeWholeAndInOrderLapAfterLap) {
  SYNGATE_NEEDS(net::multi_buffer_af_xdp);
  const net::Network network({.mtu = 9000});
  const auto tap = open_tap(network);
  const auto socket = open_queue(network);
  constexpr std::array<std::size_t, 6> sizes{60, 1514, 4096, 4097, 8192, 9014};
  for (std::size_t round = 0; round < Rings::tx_chunks / 4; ++round) {
    for (const auto size : sizes) queue_frame(*socket, frame_of(size, round));
    ASSERT_EQ(socket->flush(), Backlog::none);
    for (const auto size : sizes) ASSERT_TRUE(tap.receive_some() == frame_of(size, round)) << size;
  }
  EXPECT_EQ(socket->drops().tx, 0U);
}

TEST(XskSocket, CountsFramesThatADownLinkLosesAndSendsAgainAfterwards) {
  const net::Network network;
  const auto socket = open_queue(network);
  network.server.sh("ip link set srv0 down");
  for (std::size_t i = 0; i < Rings::tx_chunks + 10; ++i) queue_frame(*socket, frame_of(60, i));
  EXPECT_EQ(socket->flush(), Backlog::down);
  EXPECT_EQ(socket->drops().tx, Rings::tx_chunks + 10 - socket->outstanding());
  EXPECT_GT(socket->outstanding(), 0U);

  network.server.sh("ip link set srv0 up");
  ASSERT_TRUE(net::eventually([&] { return socket->flush() == Backlog::none; }));
  const auto tap = open_tap(network);
  queue_frame(*socket, frame_of(100, 0));
  socket->flush();
  while (tap.receive_some() != frame_of(100, 0)) continue;
}

TEST(XskSocket, WaitsForASlowVethInsteadOfLosingFrames) {
  const net::Network network;
  net::defer_receiving(network.client_end(), std::chrono::milliseconds(20));
  const auto tap = open_tap(network);
  const int room = 16 << 20;
  ASSERT_EQ(setsockopt(tap.fd(), SOL_SOCKET, SO_RCVBUFFORCE, &room, sizeof room), 0);
  const auto socket = open_queue(network);

  constexpr std::size_t count = 2000;
  unsigned waits = 0;
  for (std::size_t i = 0; i < count; ++i) {
    waits += socket->frame(60).empty();
    ASSERT_TRUE(net::eventually([&] { return socket->flush(), !socket->frame(60).empty(); }));
    queue_frame(*socket, frame_of(60, i));
  }
  socket->flush();
  EXPECT_GT(waits, 0U);
  ASSERT_EQ(socket->drops().tx, 0U);
  for (std::size_t i = 0; i < count; ++i) ASSERT_TRUE(tap.receive_some() == frame_of(60, i)) << i;
}

TEST(XskSocket, TakesOverAQueueThatWasJustClosed) {
  const net::Network network;
  for (int i = 0; i < 3; ++i) EXPECT_NO_THROW(open_queue(network));
}

TEST(XskSocket, GivesUpOnAQueueThatStaysBusy) {
  const net::Network network;
  const auto first = open_queue(network);
  EXPECT_THAT([&] { open_queue(network); },
              testing::ThrowsMessage<sys::Error>(testing::HasSubstr("Another program")));
}

}  // namespace
}  // namespace syngate::xsk
