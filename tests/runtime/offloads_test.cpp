// The daemon on devices as their tools make them, with merged segments and unfinished checksums.
#include <nlohmann/json.hpp>

#include "fixture.hpp"
#include "frames/frames.hpp"
#include "net/capture.hpp"

namespace syngate::runtime_test {
namespace {

using testing::HasSubstr;

const std::string both_features = std::string(net::with_fastopen) + net::with_mptcp;

/// A veth pair as `ip link add` makes it. The parameter is the value of `attach`.
class PlainVeth : public Bed, public testing::WithParamInterface<const char*> {
 protected:
  PlainVeth() : Bed({.offloads = true}) {}

  void serve(const std::string& services) {
    // Only then does the client's end take what native XDP sends.
    if (GetParam() == std::string("native")) network.client.sh("ethtool -K cli0 gro on");
    start("attach = '" + std::string(GetParam()) + "'\n" + services);
  }
};

INSTANTIATE_TEST_SUITE_P(, PlainVeth, testing::Values("auto", "native", "generic"),
                         [](const auto& mode) { return std::string(mode.param); });

TEST_P(PlainVeth, TheEngineServesTcpAndMptcpCalmAndStateless) {
  serve(net::in_both_modes("echo", both_features));
  for (const char* address : {net::server_v4, net::server_v6}) {
    for (const std::uint16_t port : net::both_ports) {
      for (const bool mptcp : {false, true}) {
        const auto client =
            Socket::connect(network.client, net::endpoint(address, port), {.mptcp = mptcp});
        EXPECT_TRUE(net::answers(client));
        EXPECT_EQ(client.is_mptcp(), mptcp);
        EXPECT_TRUE(net::echoes(client, 2 * mebibyte)) << address << ' ' << port;
      }
    }
  }
  EXPECT_EQ(daemon->counter("drop_checksum") + daemon->counter("too_large"), 0U);
}

TEST_P(PlainVeth, AForwardTakesWhatLinuxSends) {
  const net::Server far(network.client, "198.18.0.1:7", net::serve_echo);
  serve(forward(9000, "198.18.0.1:7"));
  EXPECT_TRUE(net::echoes(call_local(9000), 2 * mebibyte));
}

TEST_P(PlainVeth, ACorruptedFrameIsDropped) {
  serve(service(7, "echo"));
  frames::Segment request;
  request.destination_mac = network.server_end().mac();
  request.source = {frames::address(net::client_v4), 40'000};
  request.destination = {frames::address(net::server_v4), 7};
  request.flags = frames::syn;
  frames::Buffer frame = frames::build(request);
  frame[14 + 20 + 4] ^= 1;
  net::send_frame(network.client_end(), frame);
  EXPECT_TRUE(daemon->reaches("drop_checksum"));
  EXPECT_EQ(daemon->counter("/usage/connections"), 0U);
}

class Offloads : public Bed {
 protected:
  Offloads() : Bed({.offloads = true}) {}

  nlohmann::json interface() { return daemon->json({"status"}).at("interfaces").at(0); }
};

TEST_F(Offloads, AutoRunsAtTcAndTheEngineGetsMergedSegments) {
  const std::string before = network.client.sh("ethtool -k cli0");
  start("attach = 'auto'\n" + service(7, "echo"));
  EXPECT_EQ(interface().at("attach"), "tc");
  EXPECT_EQ(interface().at("af_xdp"), false);
  EXPECT_EQ(network.client.sh("ethtool -k cli0"), before);
  const auto client = call(7);
  client.send(net::pattern(14'000));
  EXPECT_EQ(client.receive(14'000), net::pattern(14'000));
  EXPECT_LT(daemon->counter("segments_received"), client.info().tcpi_segs_out);
}

// Only TC can tell this from a checksum that was left to the device.
TEST_F(Offloads, AtTcAWireFrameWhoseChecksumLooksUnfinishedIsDropped) {
  start("attach = 'auto'\n" + service(7, "echo"));
  frames::Segment request;
  request.destination_mac = network.server_end().mac();
  request.source = {frames::address(net::client_v4), 40'000};
  request.destination = {frames::address(net::server_v4), 7};
  request.flags = frames::syn;
  frames::Buffer frame = frames::build(request);
  constexpr unsigned pseudo_header = (2 * 0xc612 + 1 + 2 + 6 + 20) % 0xffff;
  frame[14 + 20 + 16] = pseudo_header >> 8;
  frame[14 + 20 + 17] = pseudo_header & 0xff;
  net::send_frame(network.client_end(), frame);
  EXPECT_TRUE(daemon->reaches("drop_checksum"));
}

TEST_F(Offloads, AutoKeepsAKernelServiceAtTcEvenIfThePeerTakesXdpFrames) {
  network.client.sh("ethtool -K cli0 gro on");
  const net::Server server(network.server, "[::]:7", net::serve_echo);
  start("attach = 'auto'\n" + service(7, "kernel", net::always_stateless));
  EXPECT_EQ(interface().at("attach"), "tc");
  EXPECT_TRUE(net::echoes(call(7), mebibyte));
  EXPECT_EQ(daemon->counter("kernel_cookie"), 1U);
}

TEST_F(Offloads, DoctorsRemediesForADownLinkAndForNativeModeOnAPlainVethCureThem) {
  const auto advice = [&] {
    std::string remedies;
    const auto report = nlohmann::json::parse(daemon->cli({"doctor", "--json"}).out);
    for (const auto& finding : report.at("findings")) {
      const bool of_device = finding.at("topic") == "driver" || finding.at("topic") == "interface";
      if (of_device && finding.at("level") != "ok") remedies += finding.at("remedy");
    }
    return remedies;
  };
  const std::string stateless = service(7, "echo", net::always_stateless);
  daemon.emplace(network.server, "attach = 'native'\n" + stateless,
                 net::DaemonOptions{.start = false});
  EXPECT_EQ(advice(), R"(Set attach = "auto".)");
  daemon->configure("attach = 'auto'\n" + stateless);
  network.server.sh("ip link set srv0 down");
  EXPECT_EQ(advice(), "ip link set srv0 up");
  network.server.sh(advice());
  EXPECT_TRUE(net::eventually([&] { return advice().empty(); }));
  daemon->start();
  EXPECT_TRUE(net::echoes(call(7)));
}

// The bridge's port towards the client finishes checksums, as a NIC would.
TEST_F(Offloads, InGenericModeAReplyToALocalSendersSynLeavesWithARightChecksum) {
  const net::Namespace far;
  network.client.sh(
      "ip link add br0 type bridge; ip link add port0 type veth peer name far0 netns " +
      far.path() +
      "\nethtool -K port0 tx off; ip address flush dev cli0\n"
      "for port in cli0 port0; do ip link set $port master br0 up; done; ip link set br0 up");
  far.sh("ip address add 198.18.0.9/24 dev far0; ip link set far0 up; ethtool -K far0 rx off");
  start("attach = 'generic'\n" + service(7, "echo", net::always_stateless + both_features));
  for (const bool mptcp : {false, true}) {
    EXPECT_TRUE(net::echoes(Socket::connect(far, "198.18.0.2:7", {.mptcp = mptcp})));
  }
  EXPECT_EQ(far.counter("TcpInCsumErrors"), 0U);
}

TEST_F(Offloads, ABridgeIsServedAndKeepsForwardingForItsGuests) {
  const net::Namespace guest;
  network.server.sh(
      "ip link add br0 type bridge; ip link add port0 type veth peer name eth0 netns " +
      guest.path() +
      "\nip address flush dev srv0; ip address add 198.18.0.2/24 dev br0\n"
      "for port in srv0 port0; do ip link set $port master br0 up; done; ip link set br0 up");
  guest.sh("ip address add 198.18.0.9/24 dev eth0; ip link set eth0 up");
  const net::Server behind(guest, "198.18.0.9:80", net::serve_echo);
  start("interface = 'br0'\nattach = 'auto'\n" + net::in_both_modes("echo"));
  for (const std::uint16_t port : net::both_ports) {
    EXPECT_TRUE(net::echoes(call(port), 2 * mebibyte));
    EXPECT_TRUE(net::echoes(Socket::connect(guest, net::endpoint(net::server_v4, port))));
  }
  EXPECT_TRUE(net::echoes(Socket::connect(network.client, "198.18.0.9:80")));
  EXPECT_EQ(behind.accepted(), 1U);
}

TEST_F(Bed, AConnectionSurvivesWhenANewMtuNeedsNewSockets) {
  start(service(7, "echo"));
  const auto client = call(7);
  EXPECT_TRUE(net::answers(client));
  for (const char* mtu : {"3000", "1500"}) {
    network.server.sh(std::string("ip link set srv0 mtu ") + mtu);
    EXPECT_EQ(client.echo(net::pattern(50'000)), net::pattern(50'000));
  }
  EXPECT_TRUE(net::eventually(
      [&] { return daemon->log().find("new AF_XDP sockets") != std::string::npos; }));
  EXPECT_TRUE(net::echoes(client, mebibyte));
}

TEST_F(Offloads, ASlowLinkMakesTheWorkerWaitAndDropsNothing) {
  network.server.sh("tc qdisc add dev srv0 root tbf rate 200mbit burst 64k limit 10m");
  start("attach = 'tc'\n" + service(7, "echo"));
  EXPECT_TRUE(net::echoes(call(7), 8 * mebibyte));
  EXPECT_EQ(daemon->counter("tx_dropped"), 0U);
  EXPECT_THAT(network.server.sh("tc -s qdisc show dev srv0"), HasSubstr("(dropped 0"));
}

}  // namespace
}  // namespace syngate::runtime_test
