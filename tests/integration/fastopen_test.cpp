// Linux's Fast Open client against the gate and the engine (RFC 7413).
#include "middlebox.hpp"
#include "net/scene.hpp"

namespace syngate::net {
namespace {

/// Makes a whole connection, and tells whether the server took the data in its SYN.
bool syn_data_accepted(const ServerScene& scene, std::uint16_t port,
                       const char* address = server_v4) {
  const auto socket = scene.connect(port, {.fastopen = true}, address);
  EXPECT_TRUE(echoes(socket, 5000));
  return socket.used_fastopen();
}

TEST(FastOpen, ACookieFromLinuxIsGoodHereAndOutlivesOneKeyChange) {
  const ServerScene scene(in_both_modes("echo", with_fastopen));
  const std::string first = "00112233-44556677-8899aabb-ccddeeff";
  const std::string second = "01234567-89abcdef-01234567-89abcdef";
  scene.net.server.set_sysctl("net.ipv4.tcp_fastopen_key", first);
  const Server linux_server(scene.net.server, "[::]:7", serve_echo, {.fastopen = true});
  scene.daemon.must({"key", "set", first});
  for (const char* address : {server_v4, server_v6}) {
    EXPECT_FALSE(syn_data_accepted(scene, 7, address));
    for (const std::uint16_t port : both_ports)
      EXPECT_TRUE(syn_data_accepted(scene, port, address));
  }

  scene.daemon.must({"key", "set", second + "," + first});
  EXPECT_TRUE(syn_data_accepted(scene, stateless_port));
  EXPECT_EQ(scene.daemon.counter("fastopen_backup_key"), 1U);
  scene.daemon.must({"key", "set", second});
  EXPECT_TRUE(syn_data_accepted(scene, stateless_port));
}

TEST(FastOpen, AWrongCookieLosesItsDataAndGetsANewCookie) {
  const ServerScene scene(in_both_modes("echo", with_fastopen));
  EXPECT_FALSE(syn_data_accepted(scene, stateful_port));
  for (const std::uint16_t port : both_ports) {
    scene.daemon.must({"key", "set", "00000000-00000000-00000000-000000" + std::to_string(port)});
    EXPECT_FALSE(syn_data_accepted(scene, port));
    EXPECT_TRUE(syn_data_accepted(scene, port));
  }
  EXPECT_EQ(scene.daemon.counter("fastopen_wrong_cookie"), 2U);
}

TEST(FastOpen, DataArrivesOnceWhenTheSynIsLostOrCopied) {
  const ServerScene scene(in_both_modes("echo", with_fastopen), {.impaired = true});
  EXPECT_FALSE(syn_data_accepted(scene, stateful_port));
  scene.net.link().impair({.duplicate = 1});
  for (const std::uint16_t port : both_ports) EXPECT_TRUE(syn_data_accepted(scene, port));
  EXPECT_EQ(scene.daemon.counter("opened_fastopen"), 2U);
  EXPECT_TRUE(settles(scene.daemon, "fastopen_pending", 0));

  scene.net.link().impair({});
  const Middlebox box(scene.net.link(), drop_if([](const Packet& packet) {
                        return packet.is_syn() && packet.is_client_data();
                      }));
  EXPECT_FALSE(syn_data_accepted(scene, stateless_port));
  EXPECT_EQ(box.acted(), 1U);
}

TEST(FastOpen, ARetransmittedSynAckHasNoDataAndNoCookie) {
  const ServerScene scene(service(80, "echo", with_fastopen), {.impaired = true});
  EXPECT_FALSE(syn_data_accepted(scene, 80));
  std::atomic<unsigned> syn_acks = 0;
  const Middlebox box(scene.net.link(), drop_if([&](const Packet& packet) {
                        if (packet.to_server() || !packet.is_syn() || ++syn_acks == 1) {
                          return !packet.to_server() && packet.is_syn();
                        }
                        EXPECT_TRUE(packet.payload.empty());
                        EXPECT_FALSE(packet.tcp.options.fastopen);
                        return false;
                      }));
  EXPECT_TRUE(echoes(scene.connect(80, {.fastopen = true}), 500));
  EXPECT_GE(syn_acks, 2U);
  EXPECT_EQ(scene.daemon.counter("echo_connections"), 2U);
}

TEST(FastOpen, TheReplyComesBeforeTheHandshakeEndsOnlyWhereAllowed) {
  const ServerScene scene(service(80, "echo", with_fastopen) +
                              service(81, "echo", "fastopen = true\nfastopen_early_reply = false"),
                          {.impaired = true});
  EXPECT_FALSE(syn_data_accepted(scene, 80));
  std::atomic<bool> held_back = true;
  std::atomic<unsigned> syn_acks = 0;
  const Middlebox box(scene.net.link(), drop_if([&](const Packet& packet) {
                        if (packet.tcp.flow.remote.port == 81 && held_back) {
                          EXPECT_TRUE(packet.payload.empty());
                          if (packet.is_syn() && ++syn_acks == 2) held_back = false;
                        }
                        return held_back && packet.to_server() && !packet.is_syn();
                      }));
  const auto early = scene.connect(80, {.fastopen = true});
  EXPECT_TRUE(answers(early));
  EXPECT_EQ(scene.daemon.counter("/services/p80/fastopen_pending"), 1U);

  const auto late = scene.connect(81, {.fastopen = true});
  EXPECT_TRUE(answers(late));
  EXPECT_TRUE(late.used_fastopen());
  EXPECT_FALSE(held_back);
}

TEST(FastOpen, CookielessModeNeedsCookiesAgainWhileStateless) {
  const ServerScene scene(in_both_modes("echo", "fastopen = true\nfastopen_cookie = false"));
  scene.net.client.set_sysctl("net.ipv4.tcp_fastopen", "5");  // Data in every SYN, and no cookie.
  EXPECT_TRUE(syn_data_accepted(scene, stateful_port));
  EXPECT_FALSE(syn_data_accepted(scene, stateless_port));
}

TEST(FastOpen, TheLimitChangesLive) {
  const ServerScene scene(service(80, "echo", "fastopen = true\nfastopen_timeout = '1m'"));
  EXPECT_FALSE(syn_data_accepted(scene, 80));
  scene.daemon.must({"limit", "set", "p80", "3"});
  LoadOptions holders{.kind = LoadKind::fastopen_syn, .count = 3, .sources = 1, .payload = "x"};
  holders.cookie = fetch_cookie(scene.net, holders);
  Load(scene.net, holders).wait();
  ASSERT_TRUE(settles(scene.daemon, "fastopen_pending", 3));
  EXPECT_FALSE(syn_data_accepted(scene, 80));
  scene.daemon.must({"limit", "set", "p80", "4"});
  EXPECT_TRUE(syn_data_accepted(scene, 80));
}

}  // namespace
}  // namespace syngate::net
