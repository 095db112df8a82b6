// The server and the namespace's settings, as the daemon starts, dies and is detached.
#include <sys/stat.h>

#include "dataplane/dataplane.hpp"
#include "kernel/backend.hpp"
#include "kernel/listeners.hpp"
#include "kernel/settings.hpp"
#include "site.hpp"
#include "sys/error.hpp"
#include "sys/identity.hpp"

namespace syngate::kernel_test {
namespace {

std::string tcp_settings(const net::Namespace& where) {
  load_conntrack(where);
  return where.sh("cd /proc/sys/net; grep . ipv4/tcp_* mptcp/* netfilter/nf_conntrack_tcp_*");
}

TEST_P(EachAttachMode, ConnectionsAndSettingsOutliveAKilledDaemon) {
  const net::Network network;
  network.server.set_sysctl("net.ipv4.tcp_fastopen", "1");
  network.server.set_sysctl("net.ipv4.tcp_syncookies", "0");
  network.server.set_sysctl("net.ipv4.tcp_fastopen_key", "1-2-3-4");  // None cannot be restored.
  const net::Server server(network.server, web_v4, net::serve_echo,
                           {.fastopen = net::has(net::mptcp_fastopen_server), .mptcp = true});
  const std::string before = tcp_settings(network.server);
  net::Daemon daemon(network.server, attach() + web(stateless + "fastopen = true\nmptcp = true\n"));
  EXPECT_THAT(daemon.log(), HasSubstr("set net.ipv4.tcp_syncookies from 0 to 1"));
  EXPECT_THAT(daemon.log(), HasSubstr("set net.ipv4.tcp_fastopen from 1 to 3"));
  EXPECT_THAT(daemon.log(), HasSubstr("set net.ipv4.tcp_timestamps from 1 to 2"));

  std::vector<net::Socket> clients;
  const auto all_are_served = [&] {
    for (const bool mptcp : {false, true}) {
      clients.push_back(net::Socket::connect(network.client, web_v4, {.mptcp = mptcp}));
    }
    return std::ranges::all_of(clients, [](const auto& client) { return client.echo("a") == "a"; });
  };
  EXPECT_TRUE(all_are_served());
  daemon.kill();
  EXPECT_TRUE(all_are_served());
  daemon.start();
  EXPECT_TRUE(all_are_served());
  EXPECT_EQ(daemon.counter("kernel_cookie"), 2);
  daemon.kill();
  EXPECT_NE(tcp_settings(network.server), before);
  EXPECT_THAT(daemon.must({"detach"}), HasSubstr("restored net.ipv4.tcp_timestamps to 1"));
  EXPECT_EQ(tcp_settings(network.server), before);
  EXPECT_TRUE(all_are_served());
}

TEST(KernelStop, AStatelessHandshakeThatIsUnderWayStillEnds) {
  const net::Network network;
  const net::Listener listener(network.server, web_v4);
  net::Daemon daemon(network.server, "drain = '1h'\n" + web(stateless));
  Tap tap(network);
  Peer early(tap, {});
  early.syn();
  daemon.process().signal(SIGTERM);
  ASSERT_TRUE(net::eventually(
      [&] { return testing::Value(daemon.log(), HasSubstr("the kernel now answers")); }));
  daemon.process().signal(SIGSTOP);  // Holds it within its second of grace.
  early.send({.data = "early"});
  EXPECT_EQ(listener.accept().receive_some(), "early");

  Peer late(tap, {});
  late.syn();
  daemon.process().signal(SIGCONT);
  EXPECT_EQ(daemon.wait().status, 0);
  late.send({.data = "late"});
  EXPECT_EQ(listener.accept().receive_some(), "late");
}

TEST(KernelSettings, ChangeOnlyWhileAServiceNeedsThem) {
  const net::Network network;
  network.server.set_sysctl("net.ipv4.tcp_fastopen", "1");
  // A listener that takes only Linux's cookie needs this all the time.
  if (!net::has(net::foreign_cookies)) network.server.set_sysctl("net.ipv4.tcp_timestamps", "2");
  const net::Listener listener(network.server, web_v4, {.fastopen = true});
  const std::string before = tcp_settings(network.server);
  net::Daemon daemon(network.server, web());
  EXPECT_EQ(tcp_settings(network.server), before);
  for (const bool fastopen : {true, false, true}) {
    daemon.configure(web(fastopen ? "fastopen = true\n" : ""));
    daemon.must({"reload"});
    EXPECT_EQ(tcp_settings(network.server) != before, fastopen);
  }
  daemon.stop();
  EXPECT_EQ(tcp_settings(network.server), before);
}

class KernelJournal : public testing::Test {
 protected:
  [[nodiscard]] kernel::Sysctls settings() const { return {"srv0", folder.path()}; }
  [[nodiscard]] std::string path() const {
    return folder / ("settings-srv0-" + std::to_string(sys::namespace_cookie()));
  }
  [[nodiscard]] std::vector<std::string> detach() const {
    return kernel::detach("srv0", folder.path());
  }

  net::Namespace space;
  net::Namespace::Visit visit{space};
  net::TempDir folder;
};

TEST_F(KernelJournal, AValueThatTheOperatorSetMeanwhileStays) {
  settings().change(kernel::setting::timestamps, "2", "a test");
  space.set_sysctl(kernel::setting::timestamps, "0");
  EXPECT_THAT(detach(), testing::IsEmpty());
  EXPECT_EQ(space.sysctl(kernel::setting::timestamps), "0");
  EXPECT_NE(::access(path().c_str(), F_OK), 0);
}

TEST_F(KernelJournal, ACrashDuringAMomentaryChangeIsUndone) {
  space.set_sysctl(kernel::setting::syncookies, "0");
  kernel::Sysctls changed = settings();
  changed.change(kernel::setting::syncookies, "1", "a test");
  changed.while_changed(kernel::setting::syncookies, "2", [&] {
    EXPECT_THAT(detach(), testing::ElementsAre("restored net.ipv4.tcp_syncookies to 0"));
  });
}

TEST_F(KernelJournal, AKeyThatWasNeverSetDoesNotBecomeZeros) {
  const std::string zeros = space.sysctl(kernel::setting::fastopen_key);
  const std::string ours = keys::format_key({1, 2, 3});
  settings().change(kernel::setting::fastopen_key, ours, "a test");
  struct stat status{};
  ASSERT_EQ(::stat(path().c_str(), &status), 0);
  EXPECT_EQ(status.st_mode & 0777, 0600);
  EXPECT_EQ(detach().size(), 1);
  EXPECT_THAT(space.sysctl(kernel::setting::fastopen_key), Not(testing::AnyOf(zeros, ours)));
}

TEST_F(KernelJournal, ARecordOfAnotherBootOrNamespaceIsNotApplied) {
  net::write_file(path(), "syngate-settings-1 earlier\nnet.ipv4.tcp_timestamps 0 1\n");
  EXPECT_THAT(detach(), testing::IsEmpty());
  settings().change(kernel::setting::timestamps, "2", "a test");
  EXPECT_THAT(net::Namespace().run([&] { return detach(); }), testing::IsEmpty());
  EXPECT_EQ(detach().size(), 1);
}

TEST_F(KernelJournal, ADamagedRecordIsNamedAndSetsNothing) {
  const std::string head = "syngate-settings-1 " + *kernel::read_setting("kernel.random.boot_id");
  for (const std::string& text :
       {std::string("syngate-settings-2 x\n"), std::string(), head + "\nnet.ipv4.tcp_sack 0 1\n",
        head + "\nnet.ipv4.tcp_timestamps\n"}) {
    net::write_file(path(), text);
    EXPECT_THAT([&] { return detach(); }, testing::ThrowsMessage<sys::Error>(HasSubstr(path())));
  }
  EXPECT_EQ(space.sysctl("net.ipv4.tcp_sack"), "1");
}

TEST_F(KernelJournal, AGateWithoutTheHandOffRefusesOnlyKernelServices) {
  const dataplane::Dataplane gate({.kernel_backend = false, .connections = 16, .time_wait = 16});
  kernel::KernelBackend backend(gate, "lo", folder.path());
  config::Service service{.name = "web", .listen = {{.port = 80}}};
  backend.apply({service});
  backend.tick();
  service.backend.kind = config::Backend::Kind::kernel;
  EXPECT_THAT([&] { backend.apply({service}); },
              testing::ThrowsMessage<sys::Error>(HasSubstr(gate.kernel_backend_obstacle())));
}

class KernelUpkeep : public testing::Test {
 protected:
  [[nodiscard]] std::uint32_t mark_age() const {
    return probe.find(network.server_end().index(), {*Address::parse(net::server_v4), 80})
        .mark_age_s;
  }

  const net::Network network;
  const net::Listener listener{network.server, web_v4, {.mptcp = true}};
  const net::Namespace::Visit visit{network.server};
  const net::TempDir folder;
  const dataplane::Dataplane gate{{.connections = 16, .time_wait = 16}};
  const kernel::ListenerProbe probe;
};

TEST_F(KernelUpkeep, AnOverflowMarkIsRenewedWhateverElseFails) {
  kernel::KernelBackend backend(gate, net::server_device, folder.path(), 2s);
  backend.apply({{.name = "web",
                  .listen = {{.port = 80}},
                  .backend = {.kind = config::Backend::Kind::kernel},
                  .options = {{.fastopen = true}}}});

  // A folder in the place of the record's draft fails each write, as a full disk does. So the
  // Fast Open setting cannot be mended.
  network.server.sh("cd " + folder.path() + "; mkdir $(ls).new");
  network.server.set_sysctl("net.ipv4.tcp_fastopen", "0");
  ASSERT_LT(mark_age(), SG_MARK_RENEW_S);
  ASSERT_TRUE(net::eventually([&] { return mark_age() >= 2; }));
  EXPECT_TRUE(net::eventually([&] {
    backend.tick();
    return mark_age() < 2;
  }));
  EXPECT_EQ(network.server.sysctl("net.ipv4.tcp_fastopen"), "0");
  EXPECT_EQ(network.server.sysctl("net.ipv4.tcp_syncookies"), "1");
}

TEST_F(KernelUpkeep, AnOverflowMarkIsRenewedEarlyBeforeAHandOver) {
  kernel::KernelBackend backend(gate, net::server_device, folder.path(), 9s);
  backend.apply({{.name = "web",
                  .listen = {{.port = 80}},
                  .backend = {.kind = config::Backend::Kind::kernel}}});
  ASSERT_TRUE(net::eventually([&] { return mark_age() >= 3; }));
  backend.enter(dataplane::Phase::offered);
  EXPECT_LT(mark_age(), 3U);
}

}  // namespace
}  // namespace syngate::kernel_test
