// The TC filters that kernels without TCX get. Newer kernels run them too.
#include "dataplane/tc_filter.hpp"

#include <bpf/bpf.h>
#include <gmock/gmock.h>
#include <linux/pkt_cls.h>
#include <sys/wait.h>

#include <csignal>

#include "net/network.hpp"
#include "net/socket.hpp"
#include "sys/error.hpp"

namespace syngate::gate_test {
namespace {

class TcFilters : public testing::Test {
 protected:
  using Filter = dataplane::TcFilter;

  static sys::Fd program(int action) {
    const std::array<bpf_insn, 2> code{
        {{BPF_ALU64 | BPF_MOV | BPF_K, 0, 0, 0, action}, {BPF_JMP | BPF_EXIT, 0, 0, 0, 0}}};
    return sys::Fd(sys::check(
        bpf_prog_load(BPF_PROG_TYPE_SCHED_CLS, "test", "GPL", code.data(), code.size(), nullptr),
        "load a program"));
  }

  /// veth hands a SYN over within the call, so a client that gets through is connected at once.
  [[nodiscard]] bool gets_through() const {
    return net::Socket::connect(network.client, "198.18.0.2:80", {.await_handshake = false})
               .info()
               .tcpi_state == BPF_TCP_ESTABLISHED;
  }

  [[nodiscard]] std::string tc_state() const {
    return network.server.sh(
        "tc qdisc show; for hook in ingress egress; do tc filter show dev srv0 $hook; done");
  }

  /// Leaves what a daemon would that is killed with filters that drop everything.
  void die_with_filters(const sys::Link& on) const {
    const pid_t child = fork();
    if (child == 0) {
      [&]() noexcept {
        const Filter in(drop.get(), on, false);
        const Filter out(drop.get(), on, true);
        raise(SIGKILL);
      }();
    }
    int status = 0;
    waitpid(child, &status, 0);
    ASSERT_EQ(status, SIGKILL);
  }

  void SetUp() override { net::Socket::connect(network.client, "198.18.0.2:80"); }  // For ARP.

  net::Network network;
  net::Listener listener{network.server, "198.18.0.2:80"};
  net::Namespace::Visit inside{network.server};
  sys::Link link = sys::find_link(net::server_device);
  sys::Fd drop = program(TC_ACT_SHOT);
  sys::Fd accept = program(TC_ACT_OK);
  std::string untouched = tc_state();
};

TEST_F(TcFilters, ActOnEitherHookAndLeaveNothing) {
  for (const bool egress : {false, true}) {
    std::optional<Filter> first(std::in_place, accept.get(), link, !egress);
    std::optional<Filter> second(std::in_place, drop.get(), link, egress);
    first.reset();
    EXPECT_FALSE(gets_through());
    second.reset();
    EXPECT_EQ(tc_state(), untouched);
  }
}

TEST_F(TcFilters, TheGateStaysAheadWhicheverComesFirstAndWhenItIsReplaced) {
  std::optional<Filter> gate(std::in_place, accept.get(), link, false);
  const std::vector<std::uint32_t> alone = dataplane::tc_filter_programs(link);
  const Filter handoff(drop.get(), link, false, accept.get());
  EXPECT_TRUE(net::eventually([&] { return gets_through(); }));
  EXPECT_THAT(dataplane::tc_filter_programs(link), testing::ElementsAre(alone.at(0), testing::_));
  gate.reset();
  EXPECT_FALSE(gets_through());
  gate.emplace(accept.get(), link, false);
  EXPECT_TRUE(net::eventually([&] { return gets_through(); }));
}

TEST_F(TcFilters, FiltersOfAKilledProcessPassEverythingAndAreRemovedFromAnyDevice) {
  network.server.sh("ip link add port0 type veth peer name port1");
  const std::string before = tc_state();
  die_with_filters(link);
  die_with_filters(sys::find_link("port0"));
  EXPECT_NE(tc_state(), before);
  EXPECT_TRUE(net::eventually([&] { return gets_through(); }));
  EXPECT_THAT(dataplane::tc_filter_programs(link), testing::IsEmpty());
  {
    const sys::Link other = sys::find_link("port1");
    const Filter living(drop.get(), other, false);
    EXPECT_THAT(dataplane::remove_tc_leftovers(),
                testing::ElementsAre(testing::EndsWith("srv0"), testing::EndsWith("port0")));
    EXPECT_EQ(dataplane::tc_filter_programs(other).size(), 1);
  }
  EXPECT_EQ(tc_state(), before);

  die_with_filters(link);
  {
    const Filter next(accept.get(), link, false);
  }
  EXPECT_EQ(tc_state(), before);
}

TEST_F(TcFilters, RunAheadOfOtherOwnersFiltersAndLeaveThemAndTheirQdisc) {
  network.server.sh("tc qdisc add dev srv0 clsact");
  const std::string empty_qdisc = tc_state();
  {
    const Filter ours(drop.get(), link, false);
  }
  EXPECT_EQ(tc_state(), empty_qdisc);
  network.server.sh("tc qdisc del dev srv0 clsact");

  sys::Netlink netlink(NETLINK_ROUTE);
  const dataplane::Clsact clsact(netlink, link.index, link.name);
  std::optional<Filter> ours(std::in_place, drop.get(), link, true);
  ASSERT_TRUE(clsact.add({.priority = 1, .handle = 1, .name = "theirs"}, accept.get()));
  ours.reset();
  ours.emplace(drop.get(), link, false);
  EXPECT_FALSE(gets_through());
  ours.reset();
  EXPECT_THAT(clsact.filters(),
              testing::ElementsAre(testing::Field(&dataplane::ClsactFilter::name, "theirs")));
}

TEST_F(TcFilters, ShareAnIngressQdiscWhoseFirstPriorityIsTaken) {
  network.server.sh(
      "tc qdisc add dev srv0 ingress\n"
      "tc filter add dev srv0 ingress prio 1 protocol ip u32 match ip dport 9 0xffff classid :1");
  const std::string before = tc_state();
  {
    Filter egress(drop.get(), link, true);
    egress.restore();
    EXPECT_EQ(tc_state(), before) << "an egress filter would land at ingress";
    const Filter ingress(drop.get(), link, false);
    EXPECT_FALSE(gets_through());
  }
  EXPECT_EQ(tc_state(), before);
}

TEST_F(TcFilters, ComeBackInOrderAfterTheQdiscIsDeletedAndOutliveTheDevice) {
  Filter gate(accept.get(), link, false);
  Filter handoff(drop.get(), link, false, accept.get());
  const std::vector<std::uint32_t> order = dataplane::tc_filter_programs(link);
  network.server.sh("tc qdisc del dev srv0 clsact");
  for (int round = 0; round < 2; ++round) {
    handoff.restore();
    gate.restore();
    EXPECT_EQ(dataplane::tc_filter_programs(link), order);
  }
  network.server.sh("ip link delete srv0");
}

}  // namespace
}  // namespace syngate::gate_test
