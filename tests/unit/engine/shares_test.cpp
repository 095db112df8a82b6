// Who gets the last places of the connection table.
#include <fmt/core.h>

#include "sim/fixture.hpp"

namespace syngate::sim {
namespace {

class TableShares : public Scripted {
 protected:
  TableShares() : Scripted({.limits = {.connections = 800}}) { host.gate.stateless = true; }

  /// Returns how many of `count` new connections the host accepted.
  std::size_t open_from(const std::string& address, std::size_t count) {
    const std::size_t before = streams.size();
    for (std::size_t i = 0; i < count; ++i) {
      Peer& client = add_peer(address, ++port_);
      if (client.send("S 0", plain_options()).starts_with("S.")) client.send(". 1 ack 1");
    }
    return streams.size() - before;
  }

 private:
  std::uint16_t port_ = 1000;
};

TEST_F(TableShares, TheSourceThatHoldsTheMostIsRefusedFirst) {
  EXPECT_EQ(open_from("203.0.113.1", 800), 700U);
  EXPECT_EQ(count(Counter::refused_source_share), 100U);
  EXPECT_EQ(count(Counter::refused_connections), 100U);
  EXPECT_EQ(open_from("203.0.113.2", 20), 16U);
  for (int i = 1; i <= 90; ++i) open_from(fmt::format("198.51.{}.1", i), 1);
  EXPECT_EQ(host.usage().connections, 800U);
  EXPECT_EQ(count(Counter::refused_source_share), 104U);
}

TEST_F(TableShares, ANetworkGetsHalfOfTheReserve) {
  for (int i = 1; i <= 250; ++i) open_from(fmt::format("203.0.113.{}", i), 4);
  EXPECT_EQ(host.usage().connections, 750U);
  EXPECT_EQ(count(Counter::refused_network_share), 250U);
  EXPECT_EQ(open_from("198.51.100.1", 5), 5U);
}

TEST_F(TableShares, ASourceIsServedAgainOnceItsConnectionsHaveEnded) {
  open_from("203.0.113.1", 700);
  for (const StreamPtr& one : streams) one->abort();
  streams.clear();
  settle();
  EXPECT_EQ(open_from("198.51.100.1", 800), 700U);
  EXPECT_EQ(open_from("203.0.113.1", 5), 5U);
}

}  // namespace
}  // namespace syngate::sim
