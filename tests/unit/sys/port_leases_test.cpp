#include "sys/port_leases.hpp"

#include <gtest/gtest.h>

#include "net/network.hpp"
#include "net/socket.hpp"

namespace syngate::sys {
namespace {

TEST(PortLeases, NeverShareAPortWithTheKernel) {
  const net::Network network;
  const net::Listener peer(network.client, "198.18.0.1:80");
  network.server.set_sysctl("net.ipv4.ip_local_port_range", "40000 40003");
  const auto kernels_own = net::Socket::connect(network.server, "198.18.0.1:80");
  const Address local = *Address::parse(net::server_v4);
  PortLeases leases;

  std::set<std::uint16_t> leased;
  network.server.run([&] {
    while (const auto port = leases.lease(local, network.server_end().index()))
      leased.insert(*port);
  });
  EXPECT_EQ(leased.size(), 3U);
  EXPECT_FALSE(leased.contains(Endpoint::parse(kernels_own.local())->port));
  EXPECT_THROW(net::Socket::connect(network.server, "198.18.0.1:80"), Error);

  const Endpoint freed{local, *leased.begin()};
  leases.give_back(freed);
  EXPECT_EQ(net::Socket::connect(network.server, "198.18.0.1:80").local(), freed.to_string());
}

}  // namespace
}  // namespace syngate::sys
