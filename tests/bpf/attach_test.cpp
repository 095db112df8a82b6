// The gate on a veth device, with Linux as the client.
#include <bpf/bpf.h>
#include <bpf/libbpf.h>
#include <linux/if_link.h>
#include <sys/wait.h>

#include <csignal>

#include "net/capture.hpp"
#include "net/network.hpp"
#include "net/socket.hpp"
#include "net/wait.hpp"
#include "rig.hpp"

namespace syngate::gate_test {
namespace {

using dataplane::AttachMode;
using dataplane::Dataplane;
using testing::HasSubstr;
using testing::ThrowsMessage;

class Attach : public testing::Test {
 protected:
  static std::unique_ptr<Dataplane> attached(AttachMode mode, const char* device = "srv0") {
    auto settings = Rig::small();
    settings.mode = mode;
    auto gate = std::make_unique<Dataplane>(settings);
    gate->attach(device);
    return gate;
  }

  static sys::Link link() { return sys::find_link(net::server_device); }

  // Throws unless the client's kernel gets a SYN-ACK that it accepts.
  void connect(const char* host) const {
    net::Socket::connect(network.client, net::endpoint(host, web_port));
  }

  net::Network network;
  net::Namespace::Visit inside{network.server};
};

TEST_F(Attach, AnswersLinuxInBothXdpModesAndLeavesNothing) {
  for (const auto mode : {AttachMode::native, AttachMode::generic}) {
    auto gate = attached(mode);
    EXPECT_EQ(gate->mode(), mode);
    EXPECT_EQ(dataplane::running_gate(link()).value().mode, gate->mode());
    EXPECT_FALSE(gate->interface().fallback);
    gate->set_service(web, stateless_service());
    EXPECT_NO_THROW(connect(net::server_v4));
    EXPECT_NO_THROW(connect(net::server_v6));
    gate.reset();
    EXPECT_FALSE(dataplane::xdp_program(link()));
    EXPECT_THROW(connect(net::server_v4), sys::Error);
  }
}

// At TC the kernel has taken the outer tag out of the frame.
TEST_F(Attach, KeepsTagsAndFinishesChecksumsInEveryMode) {
  const net::Listener listener(network.server, "[::]:443");
  auto service = calm_service();
  service.kernel = service.always_stateless = true;
  Segment request = syn(Family::v4, option::mp_capable());
  request.destination_mac = network.server_end().mac();
  for (const auto mode : {AttachMode::native, AttachMode::generic, AttachMode::tc}) {
    const auto gate = attached(mode);
    gate->set_vlans(dataplane::Vlans{10, 20});
    gate->set_service(web, service);
    gate->set_uto(web, UtoPolicy{});  // Makes the reply longer than the SYN.
    net::Capture capture(network.client_end());
    for (const auto& tags : std::vector<std::vector<frames::Tag>>{{{11}}, {{20, 0x88a8}, {10}}}) {
      request.tags = tags;
      net::send_frame(network.client_end(), frames::build(request));
    }
    const auto answered = [&] { return capture.decode("vlan 10 and tcp src port 443"); };
    EXPECT_TRUE(net::eventually([&] { return !answered().empty(); })) << to_string(mode);
    EXPECT_THAT(answered(), HasSubstr("(correct)"));
    EXPECT_EQ(gate->counters(web).reasons[SG_REASON_SYN_COOKIE], 1U);
  }
}

TEST_F(Attach, AtTcAnswersASynWhoseChecksumWasLeftToTheDevice) {
  const net::Listener listener(network.server, "[::]:443");
  network.client.sh("ethtool -K cli0 tx on; ethtool -K cli0 rx off");
  auto service = calm_service();
  service.kernel = service.always_stateless = true;
  const auto gate = attached(AttachMode::tc);
  gate->set_service(web, service);
  EXPECT_NO_THROW(connect(net::server_v4));
  EXPECT_NO_THROW(connect(net::server_v6));
  EXPECT_GE(gate->counters(web).reasons[SG_REASON_SYN_COOKIE], 2U);
}

TEST_F(Attach, ReadsAddressesAndBroadcastsFromTheInterface) {
  Rig rig;
  rig.serve(stateless_service());
  rig.gate.attach(net::server_device);
  Segment request = syn();
  request.destination_mac = network.server_end().mac();
  request.destination.address = frames::address("198.18.5.1");
  EXPECT_EQ(rig.run(request).reason, "not_ours");
  network.server.sh("ip addr add 198.18.5.1/28 dev srv0; ip link set srv0 mtu 1400");
  rig.gate.refresh_host();
  EXPECT_EQ(rig.syn_ack(request).option(option::kind_mss), frames::number(1360, 2));
  for (const char* broadcast : {"198.18.5.15", "198.18.0.255"}) {
    request.source.address = frames::address(broadcast);
    EXPECT_EQ(rig.run(request).reason, "bad_address");
  }
}

TEST_F(Attach, RefusesAndNamesAForeignProgramButWorksBesideItAtTc) {
  const std::array<bpf_insn, 2> pass{
      {{BPF_ALU64 | BPF_MOV | BPF_K, 0, 0, 0, XDP_PASS}, {BPF_JMP | BPF_EXIT, 0, 0, 0, 0}}};
  const sys::Fd foreign(
      bpf_prog_load(BPF_PROG_TYPE_XDP, "balancer", "GPL", pass.data(), pass.size(), nullptr));
  ASSERT_EQ(bpf_xdp_attach(link().index, foreign.get(), XDP_FLAGS_DRV_MODE, nullptr), 0);
  const std::uint32_t id = dataplane::xdp_program(link()).value().id;
  for (const auto mode : {AttachMode::native, AttachMode::generic}) {
    EXPECT_THAT([&] { attached(mode); }, ThrowsMessage<sys::Error>(HasSubstr("\"balancer\"")));
  }
  auto gate = attached(AttachMode::automatic);
  EXPECT_EQ(dataplane::running_gate(link()).value().mode, AttachMode::tc);
  EXPECT_THAT(gate->interface().fallback.value().cause, HasSubstr("\"balancer\""));
  gate->set_service(web, stateless_service());
  EXPECT_NO_THROW(connect(net::server_v4));
  gate.reset();
  EXPECT_FALSE(dataplane::running_gate(link()));
  EXPECT_EQ(dataplane::xdp_program(link()).value().id, id);
  // The two remedies that the refusal names.
  EXPECT_FALSE(attached(AttachMode::tc)->interface().fallback);
  ASSERT_EQ(bpf_xdp_detach(link().index, XDP_FLAGS_DRV_MODE, nullptr), 0);
  EXPECT_EQ(attached(AttachMode::native)->mode(), AttachMode::native);
}

TEST_F(Attach, RefusesASecondGateAtEitherHook) {
  const auto first = attached(AttachMode::tc);
  EXPECT_THAT([] { attached(AttachMode::native); },
              ThrowsMessage<sys::Error>(HasSubstr("another syngate")));
}

TEST_F(Attach, TakesOverFromAKilledProcess) {
  const pid_t child = fork();
  ASSERT_GE(child, 0);
  if (child == 0) {
    [&]() noexcept {
      const auto gate = attached(AttachMode::native);
      sleep(60);
    }();
    _exit(1);
  }
  EXPECT_TRUE(net::eventually([] { return dataplane::running_gate(link()).has_value(); }));
  kill(child, SIGKILL);
  waitpid(child, nullptr, 0);
  const auto gate = attached(AttachMode::native);
  gate->set_service(web, stateless_service());
  EXPECT_NO_THROW(connect(net::server_v4));
}

TEST_F(Attach, GivesTheKernelsReasonForRefusingNativeModeAndFallsBack) {
  // veth refuses native XDP when its peer sends on more queues than it receives on.
  network.server.sh(
      "ip link add few numrxqueues 1 numtxqueues 1 type veth "
      "peer name many numrxqueues 2 numtxqueues 2");
  EXPECT_THAT([] { attached(AttachMode::native, "few"); },
              ThrowsMessage<sys::Error>(
                  testing::AllOf(HasSubstr("rx queues"), HasSubstr("ethtool -L PEER tx 1"))));
  EXPECT_EQ(attached(AttachMode::automatic, "few")->mode(), AttachMode::tc);
  network.server.sh("ethtool -L many tx 1");
  EXPECT_EQ(attached(AttachMode::native, "few")->mode(), AttachMode::native);
}

TEST_F(Attach, NamesAnInterfaceThatIsMissingOrNotEthernet) {
  EXPECT_THAT([] { attached(AttachMode::automatic, "absent0"); },
              ThrowsMessage<sys::Error>(HasSubstr("absent0")));
  EXPECT_THAT([] { attached(AttachMode::automatic, "lo"); },
              ThrowsMessage<sys::Error>(HasSubstr("not an Ethernet interface")));
}

}  // namespace
}  // namespace syngate::gate_test
