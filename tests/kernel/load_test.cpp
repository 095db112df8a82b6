// What real clients of nginx and HAProxy keep under a SYN load, with each guard.
#include "net/load.hpp"
#include "net/web.hpp"
#include "site.hpp"

namespace syngate::kernel_test {
namespace {

/// Out of 100 clients each.
struct Kept {
  unsigned fastopen = 0;
  unsigned mptcp = 0;
};

/// nginx on port 80 with Fast Open, and HAProxy before it on port 81 with MPTCP.
class KernelUnderLoad : public testing::Test {
 protected:
  Kept measure() {
    for (const auto& to : web_addresses) keeps(to, {.fastopen = true});  // Fetches the cookies.
    const net::LoadOptions options{.kind = net::LoadKind::mptcp_syn,
                                   .ports = 2,
                                   .duration = 8min,
                                   .per_second = net::lossless_rate(20'000)};
    net::LoadOptions options_v6 = options;
    options_v6.ipv6 = true;
    const net::Load load(network, options);
    const net::Load load_v6(network, options_v6);
    // Several times what the listeners' SYN queues hold.
    EXPECT_TRUE(
        net::eventually([&] { return std::min(load.sent(), load_v6.sent()) > 24'000; }, 3min));

    Kept kept;
    for (int i = 0; i < 50; ++i) {
      for (const char* address : {net::server_v4, net::server_v6}) {
        kept.fastopen += keeps(net::endpoint(address, 80), {.fastopen = true});
        kept.mptcp += keeps(net::endpoint(address, 81), {.mptcp = true});
      }
    }
    std::cout << "Fast Open " << kept.fastopen << "%, MPTCP " << kept.mptcp << "%\n";
    return kept;
  }

  bool keeps(const std::string& to, const net::SocketOptions& options) const {
    const auto client = net::Socket::connect(network.client, to, options);
    client.send("GET / HTTP/1.1\r\nHost: test\r\n\r\n");
    EXPECT_THAT(client.receive_some(), testing::EndsWith(net::Nginx::page));
    return options.mptcp ? client.is_mptcp() : client.used_fastopen();
  }

  net::Network network;
  net::Nginx nginx{network.server,
                   {.server = "listen 80 fastopen=256; listen [::]:80 fastopen=256; "
                              "listen 127.0.0.1:8080;"}};
  net::Listener multipath{network.server, "[::]:81", {.mptcp = true}};
  net::Haproxy haproxy{network.server, "fd@3", "127.0.0.1:8080", {.descriptor = multipath.fd()}};
};

TEST_F(KernelUnderLoad, SyngateKeepsFastOpenAndMptcp) {
  const net::Daemon daemon(network.server,
                           "[[service]]\nname = 'web'\nlisten = [':80', ':81']\n"
                           "backend = 'kernel'\nfastopen = true\nmptcp = true\n");
  const Kept kept = measure();
  EXPECT_GE(kept.fastopen, 99);
  EXPECT_GE(kept.mptcp, 99);
  EXPECT_GT(daemon.counter("syn_cookie"), 10'000);
  EXPECT_GE(daemon.counter("kernel_cookie"), 99);
  EXPECT_EQ(network.server.counter("TcpExtSyncookiesSent"), 0);
}

TEST_F(KernelUnderLoad, ALoadBelowTheRateThresholdCannotFillTheSynQueue) {
  const net::Daemon daemon(network.server, web("fastopen = true\nsyn_rate_threshold = 1000000\n"));
  keeps(web_v4, {.fastopen = true});
  net::Load(network, {.count = 2000, .per_second = 5000}).wait();
  EXPECT_TRUE(keeps(web_v4, {.fastopen = true}));
  EXPECT_GT(daemon.counter("syn_cookie"), 1000);
  EXPECT_EQ(network.server.counter("TcpExtSyncookiesSent"), 0);
}

TEST_F(KernelUnderLoad, LinuxAloneLosesFastOpen) {
  const Kept kept = measure();
  EXPECT_LT(kept.fastopen, 50);
  EXPECT_GT(network.server.counter("TcpExtSyncookiesSent"), 10'000);
}

TEST_F(KernelUnderLoad, SynproxyLosesBoth) {
  load_conntrack(network.server);
  network.server.set_sysctl("net.netfilter.nf_conntrack_tcp_loose", "0");
  network.server.sh(R"(nft add table inet guard
nft add chain inet guard raw '{ type filter hook prerouting priority raw; }'
nft add chain inet guard in '{ type filter hook input priority filter; }'
nft add rule inet guard raw iifname srv0 tcp dport 80-81 tcp flags syn notrack
nft add rule inet guard in tcp dport 80-81 ct state invalid,untracked \
  synproxy mss 1440 wscale 7 timestamp sack-perm)");
  const Kept kept = measure();
  EXPECT_EQ(kept.fastopen, 0);
  EXPECT_EQ(kept.mptcp, 0);
}

}  // namespace
}  // namespace syngate::kernel_test
