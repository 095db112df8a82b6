#include <sched.h>
#include <sys/mount.h>

#include <atomic>
#include <future>

#include "support.hpp"

namespace syngate::operation {
namespace {

TEST(Keys, SetShowAndRotate) {
  const net::Network network;
  Daemon daemon(network.server, echo_service);
  EXPECT_EQ(daemon.cli({"key", "set", "-"}, "00112233-44556677-8899AABB-CCDDEEFF\r\n").status, 0);
  EXPECT_EQ(daemon.must({"key", "show", "--reveal"}), known_key + "\n");
  EXPECT_THAT(daemon.must({"key", "show"}) + daemon.must({"key", "show", "--json"}) + daemon.log(),
              AllOf(HasSubstr("is suspended until"), Not(HasSubstr("44556677"))));
  EXPECT_THAT(daemon.cli({"key", "set", "0011"}), fails_with(2, "four groups"));

  EXPECT_FALSE(sent_in_syn(network.client));
  EXPECT_THAT(network.client.sh("ip tcp_metrics"), HasSubstr("fo_cookie d70c55a1260ab1f4"));
  daemon.must({"key", "rotate"});
  EXPECT_EQ(daemon.json({"key", "show", "--reveal"})["backup"], known_key);
  EXPECT_TRUE(sent_in_syn(network.client));
  daemon.must({"key", "rotate"});
  daemon.must({"key", "rotate"});
  EXPECT_FALSE(sent_in_syn(network.client));

  daemon.kill();
  daemon.start();
  EXPECT_TRUE(sent_in_syn(network.client));
  EXPECT_EQ(network.server.sh("stat -c %a " + daemon.state_dir() + "/keys"), "600\n");

  daemon.stop();
  const std::string path = daemon.state_dir() + "/keys";
  const std::string cut = net::read_file(path).substr(0, 70);
  net::write_file(path, cut);
  EXPECT_THAT(daemon.cli({"run"}), fails_with(1, "damaged key file " + path));
  EXPECT_EQ(net::read_file(path), cut);
  EXPECT_FALSE(has_xdp(network.server));
}

TEST(Keys, TimedRotationUnderLoadRefusesNoCookie) {
  const net::Network network;
  const SetClock clock;
  const Daemon daemon(network.server,
                      "keys.rotate = '1h'\n" + echo_service + "syn_cookies = 'always'\n",
                      clock.options());
  sent_in_syn(network.client);
  std::atomic<bool> rotating = true;
  auto refused = std::async(std::launch::async, [&] {
    int count = 0;
    for (int tries = 0; rotating && tries < 20'000; ++tries) {
      count += sent_in_syn(network.client) ? 0 : 1;
      std::this_thread::sleep_for(std::chrono::milliseconds(2));
    }
    return count;
  });
  // Each new key shows as one use of the backup key, which gives the client a new cookie.
  for (std::uint64_t hour = 1; hour <= 3; ++hour) {
    clock.step_to(SetClock::a_midnight + 3600 * static_cast<std::int64_t>(hour));
    EXPECT_TRUE(daemon.reaches("fastopen_backup_key", hour));
    EXPECT_TRUE(daemon.reaches("/gate/fastopen", daemon.counter("/gate/fastopen") + 2));
  }
  rotating = false;
  EXPECT_EQ(refused.get(), 0);
  EXPECT_EQ(daemon.counter("fastopen_wrong_cookie"), 0U);
}

class ClockStep : public testing::TestWithParam<const char*> {};

INSTANTIATE_TEST_SUITE_P(, ClockStep, testing::Values("auto", "always"),
                         [](const auto& mode) { return mode.param; });

TEST_P(ClockStep, CostsOnlyTheFastOpenCookie) {
  const net::Network network;
  const SetClock clock;
  const Daemon daemon(network.server, echo_service + "syn_cookies = '" + GetParam() + "'\n",
                      clock.options());
  const Socket held = Socket::connect(network.client, echo_address, {.mptcp = true});
  sent_in_syn(network.client);
  for (const std::int64_t days : {400, -400}) {
    EXPECT_EQ(held.echo("before"), "before");
    clock.step_to(SetClock::a_midnight + days * 86'400);
    EXPECT_TRUE(eventually([&] { return !sent_in_syn(network.client); }));
    EXPECT_TRUE(sent_in_syn(network.client));
    const Socket fresh = Socket::connect(network.client, echo_address, {.mptcp = true});
    EXPECT_EQ(fresh.echo("after"), "after");
    EXPECT_TRUE(fresh.is_mptcp());
  }
  EXPECT_EQ(net::echo_pattern(held, 100'000), net::whole(100'000));
}

TEST(Keys, ASwappedSymlinkLosesNoValidCookie) {
  const net::Network network;
  const net::TempDir secrets;
  net::write_file(secrets / "a", std::string(64, 'a'));
  net::write_file(secrets / "b", std::string(64, 'B') + "\r\n");
  const auto point_at = [&](const std::string& name) {
    network.server.sh("cd " + secrets.path() + "; ln -s " + name + " next; mv -T next secret");
  };
  point_at("a");
  const SetClock clock(SetClock::a_midnight - 3600);
  const Daemon daemon(network.server,
                      "keys.secret_file = '" + secrets / "secret" + "'\n" + echo_service,
                      clock.options());
  EXPECT_THAT(daemon.cli({"key", "rotate"}), fails_with(1, "Replace that file on every node"));

  sent_in_syn(network.client, "[2001:db8::2]:7");  // A cookie of yesterday's key,
  clock.step_to(SetClock::a_midnight + 3600);
  const json before = daemon.json({"key", "show"});
  sent_in_syn(network.client);  // and one of today's.

  point_at("missing");
  EXPECT_TRUE(
      eventually([&] { return daemon.json({"key", "show"})["secret_file_error"].is_string(); }));
  point_at("b");
  EXPECT_TRUE(eventually([&] {
    return daemon.json({"key", "show"})["primary_fingerprint"] != before["primary_fingerprint"];
  }));
  EXPECT_TRUE(sent_in_syn(network.client));
  EXPECT_TRUE(sent_in_syn(network.client, "[2001:db8::2]:7"));
  EXPECT_EQ(daemon.counter("fastopen_backup_key"), 2U);
}

/// A small tmpfs that only this thread and its children see.
class SmallDisk {
 public:
  SmallDisk() {
    if (::unshare(CLONE_NEWNS) != 0 || ::mount("", "/", "", MS_REC | MS_PRIVATE, nullptr) != 0 ||
        ::mount("tmpfs", folder.path().c_str(), "tmpfs", 0, "size=64k") != 0) {
      throw std::system_error(errno, std::generic_category(), "mount a tmpfs");
    }
  }
  ~SmallDisk() { ::umount2(folder.path().c_str(), MNT_DETACH); }

  net::TempDir folder;
};

TEST(Keys, AFullDiskRefusesAChangeAndKeepsTheOldKeys) {
  const SmallDisk disk;
  const net::Network network;
  Daemon daemon(network.server, "state_dir = '" + disk.folder.path() + "'\n" + echo_service);
  daemon.must({"key", "set", known_key});
  sent_in_syn(network.client);
  ASSERT_THAT(
      network.server.exec({"dd", "if=/dev/zero", "of=" + disk.folder / "filler", "count=999"}),
      fails_with(1, "No space left"));

  EXPECT_THAT(daemon.cli({"key", "rotate"}), fails_with(1, "No space left"));
  EXPECT_EQ(daemon.must({"key", "show", "--reveal"}), known_key + "\n");
  daemon.kill();
  daemon.start();
  EXPECT_TRUE(sent_in_syn(network.client));

  network.server.sh("rm " + disk.folder / "filler");
  daemon.must({"key", "rotate"});
  EXPECT_EQ(network.server.sh("ls " + disk.folder.path()), "keys\n");
}

}  // namespace
}  // namespace syngate::operation
