// What the gate makes of a device's addresses, VLANs, buffers and checksums.
#include <bpf/bpf.h>

#include "dataplane/object.hpp"
#include "net/files.hpp"
#include "net/network.hpp"
#include "rig.hpp"

namespace syngate::gate_test {
namespace {

SYNGATE_ON_BOTH_BUILDS(Devices);

dataplane::HostFacts host_with_macs() {
  return {.addresses = {frames::address("198.18.0.2")},
          .mac = syn().destination_mac,
          .other_macs = {{2, 0, 0, 0, 0, 7}}};
}

TEST_P(Devices, FramesForAnotherEthernetAddressAreLeftAlone) {
  rig.serve(stateless_service());
  rig.gate.set_host(host_with_macs());
  Segment request = syn();
  Segment ack = third_ack(request, rig.syn_ack(request).seq);
  request.destination_mac = {2, 0, 0, 0, 0, 7};
  EXPECT_EQ(rig.syn_ack(request).source_mac, request.destination_mac);
  request.destination_mac = ack.destination_mac = {2, 0, 0, 0, 0, 8};
  EXPECT_EQ(rig.run(request).reason, "not_ours");
  EXPECT_EQ(rig.run(ack).reason, "not_ours");
}

TEST_P(Devices, VlanDevicesAreServedAtTheirMtuUnlessThereIsAList) {
  rig.serve(stateless_service());
  rig.gate.set_host({.mtu = 9000,
                     .addresses = {frames::address("198.18.0.2")},
                     .vlans = {{10, 1400}, {20, 9000}}});
  const auto offered = [&](std::uint16_t vlan) {
    Segment request = syn();
    request.tags = {{vlan}};
    const Outcome outcome = rig.run(request);
    return outcome.reason == "not_ours"
               ? 0
               : frames::read<std::uint16_t>(outcome.reply().option(option::kind_mss).value(), 0);
  };
  EXPECT_THAT((std::array{offered(10), offered(20), offered(30)}),
              testing::ElementsAre(1360, 8960, 0));
  rig.gate.set_vlans(dataplane::Vlans{10, 30});
  EXPECT_THAT((std::array{offered(10), offered(20), offered(30)}),
              testing::ElementsAre(1360, 0, 8960));
}

TEST_P(Devices, TheRingCarriesFramesOfEverySizeWholeAndCountsThoseItCannot) {
  rig.serve(stateless_service());
  rig.use_ring_alone();
  Segment segment = third_ack(syn(), rig.syn_ack(syn()).seq);
  for (const std::size_t size : {0U, 1U, 133U, 134U, 135U, 1460U, 1478U, 1479U, 3000U}) {
    segment.payload.assign(size, static_cast<std::uint8_t>(size));
    const Outcome outcome = rig.run(segment);
    EXPECT_EQ(outcome.reason, "cookie") << size;
    EXPECT_EQ(outcome.admission.value().flags & SG_ADMIT_F_INTACT, 0);
  }
  for (int unread = 0; unread < 100; ++unread) {
    Buffer frame = frames::build(segment);
    rig.send(frame);
  }
  EXPECT_EQ(rig.run(segment).reason, "ring_full");
}

/// Runs frames through a program of drivers.bpf.c, and from there through the gate.
class OddDriver : public testing::Test {
 protected:
  void imitate(const char* driver) {
    object.load();
    const std::uint32_t only = 0;
    const int gate = rig.gate.program();
    ASSERT_EQ(bpf_map_update_elem(object.map("gate"), &only, &gate, BPF_ANY), 0);
    rig.entry = object.program(driver);
  }

  Rig rig;
  const std::string elf = net::read_file(DRIVERS_OBJECT);
  dataplane::BpfObject object{{reinterpret_cast<const std::uint8_t*>(elf.data()), elf.size()},
                              "the imitated drivers"};
};

TEST_F(OddDriver, WithoutHeadroomALongerReplyGrowsAtItsTailAndAnAdmissionTakesTheRing) {
  imitate("without_headroom");
  rig.serve(stateless_service());
  rig.ring = rig.gate.open_ring(0, Rig::ring_bytes);
  const Segment request = syn(Family::v4, join({option::linux_syn(), option::mp_capable()}));
  const Outcome answer = rig.run(request);
  ASSERT_EQ(answer.reason, "syn_cookie");
  EXPECT_GT(answer.frame.size(), frames::build(request).size());
  const Outcome opening = rig.run(third_ack(request, answer.reply().seq));
  EXPECT_EQ(opening.reason, "cookie");
  EXPECT_TRUE(opening.by_ring);
  EXPECT_EQ(opening.admission.value().irs, request.seq);
}

TEST_F(OddDriver, HeadersOutsideTheFirstBufferAreCountedAndMoveTheGateToTc) {
  const net::Network network;
  const net::Namespace::Visit inside(network.server);
  rig.gate.attach(net::server_device);
  imitate("with_split_headers");
  ASSERT_EQ(rig.gate.mode(), dataplane::AttachMode::native);
  Buffer frame(8000);
  EXPECT_EQ(rig.send(frame), XDP_PASS);
  EXPECT_EQ(rig.gate.counters(std::nullopt).reasons[SG_REASON_SPLIT_HEADERS], 1U);
  rig.gate.refresh_host();
  EXPECT_EQ(rig.gate.mode(), dataplane::AttachMode::tc);
  EXPECT_THAT(rig.gate.interface().fallback.value().cause, testing::HasSubstr("headers"));
  EXPECT_FALSE(dataplane::xdp_program(sys::find_link(net::server_device)));
}

}  // namespace
}  // namespace syngate::gate_test
