#include "sys/netlink.hpp"

#include <fmt/core.h>
#include <gmock/gmock.h>
#include <linux/rtnetlink.h>

#include <atomic>

#include "net/network.hpp"
#include "net/wait.hpp"
#include "sys/log.hpp"
#include "sys/network_monitor.hpp"

namespace syngate::sys {
namespace {

using testing::AllOf;
using testing::HasSubstr;
using testing::ThrowsMessage;

TEST(FindLink, ReportsTheQueuesInUseAndTheMtu) {
  const net::Network network({.queues = 4, .mtu = 1400});
  network.server.sh("ethtool -L srv0 rx 3");
  const Link link = network.server.run([] { return find_link(net::server_device); });
  EXPECT_EQ(link.queues, 3U);
  EXPECT_EQ(link.mtu, 1400U);
  EXPECT_EQ(link.driver, "veth");
  EXPECT_EQ(link.mac, network.server_end().mac());
}

TEST(FindLink, NamesTheInterfacesThatExist) {
  const net::Network network;
  EXPECT_THAT([&] { network.server.run([] { return find_link("eth9"); }); },
              ThrowsMessage<Error>(AllOf(HasSubstr("\"eth9\""), HasSubstr("srv0"))));
}

TEST(Netlink, ARefusalCarriesTheKernelsExplanation) {
  const net::Namespace alone;
  Netlink netlink = alone.run([] { return Netlink(NETLINK_ROUTE); });
  NetlinkRequest request(RTM_NEWROUTE, NLM_F_CREATE,
                         rtmsg{.rtm_family = AF_INET, .rtm_dst_len = 99});
  EXPECT_THAT([&] { netlink.request(request, "add a route"); },
              ThrowsMessage<Error>(
                  AllOf(HasSubstr("cannot add a route"), HasSubstr("Invalid prefix length"))));
}

TEST(NetworkMonitor, CatchesUpAfterItsNotificationsOverflowed) {
  constexpr std::size_t added = 10'000;
  const net::Network network;
  const auto monitor = network.server.run([] { return std::make_unique<NetworkMonitor>(); });
  std::string batch;
  for (std::size_t i = 0; i < added; ++i) {
    batch += fmt::format("neighbour add 10.0.{}.{} lladdr 02:00:00:00:00:01 dev srv0\n", i / 200,
                         i % 200 + 1);
  }
  batch += "route add 10.9.0.0/16 via 198.18.0.1\n";
  ASSERT_EQ(network.server.exec({"ip", "-batch", "-"}, {.input = batch}).status, 0);

  std::atomic<bool> complete = false;
  monitor->start([&](const NetworkSnapshot& snapshot) {
    complete = snapshot.neighbours->size() >= added &&
               snapshot.routes->find({}, *Address::parse("10.9.0.1")) != nullptr;
  });
  EXPECT_TRUE(net::eventually([&] { return complete.load(); }));
  monitor->stop();
}

TEST(NetworkMonitor, SaysWhenTheInterfaceIsGone) {
  const net::Network network;
  const int index = network.server_end().index();
  std::atomic<bool> gone = false;
  const auto monitor = network.server.run([] { return std::make_unique<NetworkMonitor>(); });
  monitor->start([&](const NetworkSnapshot& snapshot) { gone = !snapshot.links->contains(index); });
  network.server.sh("ip link delete srv0");
  EXPECT_TRUE(net::eventually([&] { return gone.load(); }));
}

TEST(NetworkMonitor, TellsAListenerAgainThatFailed) {
  const net::Network network;
  const int index = network.server_end().index();
  std::atomic<int> calls = 0;
  const auto monitor = network.server.run([] { return std::make_unique<NetworkMonitor>(); });
  monitor->start([&](const NetworkSnapshot& snapshot) {
    if (snapshot.links->at(index).mtu == 1400 && ++calls < 4) throw Error("listen", EAGAIN);
  });
  network.server.sh("ip link set srv0 mtu 1400");
  EXPECT_TRUE(net::eventually([&] { return calls >= 4; }));
}

TEST(Log, ControlCharactersCannotStartALine) {
  EXPECT_EQ(printable("a\nerror: \x1b[0m\x7f é"), "a\\x0aerror: \\x1b[0m\\x7f é");
  EXPECT_EQ(printable("\xc2\x9b|\xe2\x80\xa8|…"), "\\xc2\\x9b|\\xe2\\x80\\xa8|…");
}

}  // namespace
}  // namespace syngate::sys
