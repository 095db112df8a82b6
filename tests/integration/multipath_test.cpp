// Several subflows against Linux's MPTCP (RFC 8684), with syngate as the server and as the client.
#include <fmt/core.h>
#include <nlohmann/json.hpp>

#include "middlebox.hpp"
#include "net/scene.hpp"

namespace syngate::net {
namespace {

/// Gives a Linux host another address, as an MPTCP endpoint whose id is the address's last number.
void add_endpoint(const Device& device, unsigned host, const char* flags) {
  device.where.sh(fmt::format(
      "ip mptcp limits set subflows 8 add_addr_accepted 8\n"
      "ip address add 198.18.0.{0}/24 dev {1}; ip mptcp endpoint add 198.18.0.{0} id {0} {2}",
      host, device.name, flags));
}

nlohmann::json subflows_of(const Daemon& daemon) {
  return daemon.json({"connections"}).at("connections").at(0).at("subflows");
}

/// Makes the first exchange, after which Linux opens its further subflows.
Socket connect_with_joins(const ServerScene& scene, unsigned joins,
                          const char* address = server_v4) {
  const auto before = scene.daemon.counter("mptcp_joins");
  Socket socket = scene.connect(80, {.mptcp = true}, address);
  EXPECT_TRUE(answers(socket));
  EXPECT_TRUE(scene.daemon.reaches("mptcp_joins", before + joins));
  EXPECT_EQ(socket.joined_subflows(), joins);
  return socket;
}

constexpr Impairment slow_path{.delay = 2ms, .bits_per_second = 40'000'000};

/// Cuts the first path halfway through an echo over two.
void expect_whole_despite_a_cut(Link& link, const Socket& socket) {
  constexpr std::size_t size = 2'000'000;
  link.impair(slow_path);
  link.impair(slow_path, second_client_v4);
  const auto cut_halfway = [&](std::size_t bytes) {
    if (bytes >= size / 2) link.cut(client_v4);
  };
  EXPECT_EQ(echo_pattern(socket, size, cut_halfway), whole(size));
}

TEST(Multipath, JoinsFindTheirConnectionFromAnyQueueUnderLoad) {
  const ServerScene scene(service(80, "echo", "mptcp = true\nsyn_cookies = 'always'"),
                          {.queues = 4});
  for (unsigned host = 11; host <= 17; ++host)
    add_endpoint(scene.net.client_end(), host, "subflow");
  const Load load(scene.net, {.kind = LoadKind::mptcp_syn});
  ASSERT_TRUE(scene.daemon.reaches("syn_cookie", 100));
  const auto socket = connect_with_joins(scene, 7);
  EXPECT_EQ(subflows_of(scene.daemon).size(), 8U);
  EXPECT_TRUE(echoes(socket, 2'000'000));
  EXPECT_GT(scene.daemon.counter("handed_over"), 0U);
  EXPECT_EQ(scene.net.client.counter("MPTcpExtMPJoinSynAckHMacFailure"), 0U);
}

TEST(Multipath, AnAnnouncedAddressOfTheOtherFamilyIsEchoedAndJoined) {
  const ServerScene scene(service(
      80, "echo", "mptcp = true\nmptcp_join_initial = false\nmptcp_addresses = ['198.18.0.2']"));
  // The C flag keeps Linux from using this endpoint towards the first address.
  scene.net.client.sh(R"(ip mptcp limits set subflows 8 add_addr_accepted 8
      ip address add 2001:db8::3/64 dev cli0 preferred_lft 0; ip mptcp endpoint add 2001:db8::3 subflow)");
  const auto socket = connect_with_joins(scene, 1, server_v6);
  EXPECT_TRUE(scene.daemon.reaches("mptcp_addresses_echoed"));
  EXPECT_EQ(subflows_of(scene.daemon).at(1).at("local"), "198.18.0.2:80");
  EXPECT_TRUE(echoes(socket, 1'000'000));
  EXPECT_EQ(scene.daemon.counter("mptcp_joins_refused"), 0U);
}

TEST(Multipath, FollowsPriorityRemovalAndFastClose) {
  const ServerScene scene(service(80, "echo", with_mptcp));
  add_endpoint(scene.net.client_end(), 3, "subflow");
  const auto socket = connect_with_joins(scene, 1);

  scene.net.client.sh("ip mptcp endpoint change id 3 backup");
  ASSERT_TRUE(scene.daemon.reaches("mptcp_priority_changes"));
  EXPECT_EQ(subflows_of(scene.daemon).at(1).at("backup"), true);

  scene.net.client.sh("ip mptcp endpoint delete id 3");
  EXPECT_TRUE(scene.daemon.reaches("mptcp_addresses_removed"));
  EXPECT_TRUE(eventually([&] { return subflows_of(scene.daemon).size() == 1; }));
  EXPECT_TRUE(answers(socket));

  socket.reset();
  EXPECT_TRUE(scene.daemon.reaches("mptcp_fastclose_received"));
  EXPECT_TRUE(settles(scene.daemon, "/usage/connections", 0));
}

TEST(Multipath, ABackendsResetEndsEverySubflow) {
  const ServerScene scene(service(80, "127.0.0.1:8080", with_mptcp));
  const Server backend(scene.net.server, "127.0.0.1:8080", [](const Socket& socket) {
    socket.send(socket.receive(4));
    static_cast<void>(socket.receive(1));
    socket.reset();
  });
  add_endpoint(scene.net.client_end(), 3, "subflow");
  const auto socket = connect_with_joins(scene, 1);
  socket.send("!");
  EXPECT_EQ(receive_pattern(socket).ending, Ending::reset);
  EXPECT_TRUE(counts(scene.net.client, "MPTcpExtMPFastcloseRx"));
}

TEST(Multipath, ATransferOutlivesItsFirstPath) {
  const ServerScene scene(service(80, "echo", "mptcp = true\nmptcp_checksum = true"),
                          {.impaired = true});
  add_endpoint(scene.net.client_end(), 3, "subflow");
  expect_whole_despite_a_cut(scene.net.link(), connect_with_joins(scene, 1));
  EXPECT_GT(scene.daemon.counter("mptcp_reinjections"), 0U);
  EXPECT_EQ(scene.daemon.counter("mptcp_bad_checksum"), 0U);
  EXPECT_EQ(scene.net.client.counter("MPTcpExtDataCsumErr"), 0U);
}

TEST(Multipath, ABackupPathCarriesDataOnlyWhenTheOtherIsCut) {
  const ServerScene scene(service(80, "echo", with_mptcp), {.impaired = true});
  add_endpoint(scene.net.client_end(), 3, "subflow backup");
  const auto socket = connect_with_joins(scene, 1);
  EXPECT_EQ(socket.echo(pattern(60'000)), pattern(60'000));
  if (scene.daemon.counter("timeouts") == 0) {
    EXPECT_EQ(subflows_of(scene.daemon).at(1).at("sent_bytes"), 0);
  }
  expect_whole_despite_a_cut(scene.net.link(), socket);
}

TEST(Multipath, ABoxOnAJoinedPathCostsOnlyThatSubflow) {
  const ServerScene scene(service(80, "echo", "mptcp = true\nmptcp_checksum = true"),
                          {.impaired = true});
  add_endpoint(scene.net.client_end(), 3, "subflow");
  scene.net.link().impair(slow_path, client_v4);
  const auto on_second_path = [](const Packet& packet) {
    return packet.is_client_data() && packet.client().to_string() == second_client_v4;
  };
  const Middlebox::Rule change_payload = [&](Packet& packet) {
    if (!on_second_path(packet)) return Fate::passed;
    // A mapping may span segments, and changes in both directions could cancel in its checksum.
    packet.payload.back() |= 1;
    return Fate::changed;
  };
  for (const auto& rule : {strip_if(wire::mptcp_kind, on_second_path), change_payload}) {
    const auto socket = connect_with_joins(scene, 1);
    const Middlebox box(scene.net.link(), rule);
    EXPECT_TRUE(echoes(socket, 1'000'000));
    EXPECT_GT(box.acted(), 0U);
  }
  EXPECT_EQ(scene.daemon.counter("mptcp_subflows_reset"), 2U);
  EXPECT_EQ(scene.daemon.counter("mptcp_fallback"), 0U);
}

TEST(MultipathClient, JoinsFromItsOwnAddressAndOutlivesItsFirstPath) {
  ClientScene scene(forward(9000, "198.18.0.2:7", with_mptcp));
  scene.net.client.sh("ip address add 198.18.0.3/24 dev cli0");
  scene.daemon.configure(
      forward(9000, "198.18.0.2:7",
              "mptcp = true\nmptcp_checksum = true\nmptcp_addresses = ['198.18.0.3']"));
  scene.daemon.must({"reload"});
  const Server server(scene.net.server, "0.0.0.0:7", serve_echo, {.mptcp = true});
  const auto socket = scene.connect(9000);
  EXPECT_TRUE(answers(socket));
  ASSERT_TRUE(counts(scene.net.server, "MPTcpExtMPJoinAckRx"));
  expect_whole_despite_a_cut(scene.net.link(), socket);
  EXPECT_EQ(scene.net.server.counter("MPTcpExtMPCapableACKRX"), 1U);
  EXPECT_EQ(scene.net.server.counter("MPTcpExtDataCsumErr"), 0U);
}

TEST(MultipathClient, JoinsAnAnnouncedAddressAndLeavesItWhenWithdrawn) {
  const ClientScene scene(forward(9000, "198.18.0.2:7", with_mptcp));
  add_endpoint(scene.net.server_end(), 4, "signal");
  const Server server(scene.net.server, "0.0.0.0:7", serve_echo, {.mptcp = true});
  const auto socket = scene.connect(9000);
  EXPECT_TRUE(answers(socket));
  EXPECT_TRUE(counts(scene.net.server, "MPTcpExtEchoAdd"));
  ASSERT_TRUE(counts(scene.net.server, "MPTcpExtMPJoinAckRx"));
  EXPECT_EQ(subflows_of(scene.daemon).at(1).at("remote"), endpoint(second_server_v4, 7));

  scene.net.server.sh("ip mptcp endpoint delete id 4");
  EXPECT_TRUE(scene.daemon.reaches("mptcp_addresses_removed"));
  EXPECT_TRUE(answers(socket));
  socket.reset();
  EXPECT_TRUE(counts(scene.net.server, "MPTcpExtMPFastcloseRx"));
}

TEST(MultipathClient, RepeatsItsKeyForAStatelessLinuxServerAndFallsBackForAPlainOne) {
  const ClientScene scene(forward(9000, "[2001:db8::2]:7", with_mptcp) +
                          forward(9001, "198.18.0.2:8", with_mptcp));
  scene.net.server.set_sysctl("net.ipv4.tcp_syncookies", "2");
  const Server multipath(scene.net.server, "[::]:7", serve_echo, {.mptcp = true});
  const Server plain(scene.net.server, "0.0.0.0:8", serve_echo);
  const Middlebox box(scene.net.link(), drop_if([](const Packet& packet) {
                        const auto& capable = packet.tcp.options.mptcp.capable;
                        return capable && capable->receiver_key && packet.payload.empty();
                      }));
  const auto socket = scene.connect(9000);
  EXPECT_TRUE(answers(socket));
  EXPECT_TRUE(echoes(socket, 300'000));
  EXPECT_EQ(scene.net.server.counter("MPTcpExtMPCapableACKRX"), 1U);
  EXPECT_EQ(scene.net.server.counter("MPTcpExtMPCapableFallbackACK"), 0U);
  EXPECT_TRUE(echoes(scene.connect(9001), 300'000));
  EXPECT_EQ(scene.daemon.counter("mptcp_fallback"), 1U);
}

}  // namespace
}  // namespace syngate::net
