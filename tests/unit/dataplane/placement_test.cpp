#include "dataplane/placement.hpp"

#include <gmock/gmock.h>

#include "dataplane/offload_changes.hpp"
#include "syngate/abi/device.h"

namespace syngate::dataplane {
namespace {

using testing::Contains;
using testing::ElementsAre;
using testing::Field;
using testing::HasSubstr;
using testing::IsEmpty;
using testing::Pair;
using enum AttachMode;

constexpr sys::XdpSupport full_xdp{true, true, true, true};

Device nic(const char* driver, unsigned mtu = 1500, int index = 2) {
  return {.link = {.name = "eth" + std::to_string(index - 2),
                   .index = index,
                   .mtu = mtu,
                   .driver = driver},
          .xdp = full_xdp};
}

Device stack(const char* kind, std::vector<Device> below) {
  return {.link = {.name = std::string(kind) + "0", .index = 9, .kind = kind, .driver = kind},
          .below = std::move(below)};
}

Device with(Device device, std::string_view offload, sys::Offload state = {.on = true}) {
  device.offloads[std::string(offload)] = state;
  return device;
}

Placement chosen(const Device& device, AttachMode wanted = automatic) {
  return place({.interface = device}, wanted);
}

auto named(const char* name) { return Field(&sys::Link::name, name); }
auto stops(std::string_view offload) { return Field(&OffloadToStop::name, offload); }

TEST(Placement, ZeroCopyIsForDriversKnownToDoItRight) {
  for (const char* driver : {"i40e", "ice", "ixgbe", "mlx5_core"}) {
    EXPECT_TRUE(chosen(nic(driver)).sockets.value().zero_copy) << driver;
  }
  for (const char* driver : {"ena", "virtio_net", "unheard_of"}) {
    EXPECT_FALSE(chosen(nic(driver)).sockets.value().zero_copy) << driver;
  }
}

TEST(Placement, AzureAndGoogleNicsKeepNativeXdpAndGiveTheEngineItsFramesByRings) {
  for (const char* driver : {"hv_netvsc", "gve"}) {
    EXPECT_EQ(chosen(nic(driver)).mode, native) << driver;
    EXPECT_FALSE(chosen(nic(driver)).sockets) << driver;
  }
}

TEST(Placement, LroGoesOffOnlyForNativeXdp) {
  Device azure = with(nic("hv_netvsc"), sys::offload::lro);
  azure.xdp.reset();
  EXPECT_THAT(chosen(azure).before_attaching, ElementsAre(stops(sys::offload::lro)));
  EXPECT_THAT(chosen(azure, tc).before_attaching, IsEmpty());
}

TEST(Placement, Mlx5AboveOneBufferRunsAtTcEvenIfNativeIsAskedFor) {
  EXPECT_EQ(chosen(nic("mlx5_core", 3498)).mode, native);
  for (const AttachMode wanted : {automatic, native}) {
    const Placement placement = chosen(nic("mlx5_core", 9000), wanted);
    EXPECT_EQ(placement.mode, tc);
    EXPECT_THAT(placement.obstacle.value().remedy, HasSubstr("ip link set eth0 mtu 3498"));
  }
}

TEST(Placement, VirtioNeedsMultiBufferXdpAboveOneBuffer) {
  Device virtio = nic("virtio_net", 3498);
  EXPECT_EQ(chosen(virtio).mode, native);
  virtio.xdp.reset();
  EXPECT_EQ(chosen(virtio).mode, tc);
  virtio.link.mtu = 3486;
  EXPECT_EQ(chosen(virtio).mode, native);
}

TEST(Placement, ADriverWithoutMultiBufferXdpIsNotAskedForFramesLongerThanAPage) {
  Device vmxnet3 = nic("vmxnet3", 65'536);
  vmxnet3.xdp->several_buffers = false;
  EXPECT_THAT(chosen(vmxnet3).obstacle.value().remedy, HasSubstr("mtu 3000"));
}

TEST(Placement, ARefusalNamesTheCommandThatFitsTheDriver) {
  Device ena = nic("ena", 9001);
  ena.link.queues = 8;
  EXPECT_THAT(refusal(ena, "Failed to set xdp program, the current MTU is larger").remedy,
              HasSubstr("ip link set eth0 mtu 3498"));
  ena.link.mtu = 1500;
  EXPECT_THAT(refusal(ena, "there is no enough space for allocating XDP queues").remedy,
              HasSubstr("ethtool -L eth0 combined 4"));
  Device gve = nic("gve", 1460);
  gve.link.queues = 4;
  gve.link.channels = sys::Link::Channels::separate;
  EXPECT_THAT(refusal(gve, "Invalid argument").remedy, HasSubstr("ethtool -L eth0 rx 2 tx 2"));
  EXPECT_EQ(refusal(nic("acme", 9000), "Underlying driver does not support XDP").remedy, "");
}

TEST(Placement, OnlyDevicesThatShareAMachineWithTheSenderMayHaveUnfinishedChecksums) {
  const auto unfinished = [](const Device& device, AttachMode mode) {
    return (chosen(device, mode).words.at(device.link.index) & SG_DEVICE_UNFINISHED) != 0;
  };
  EXPECT_FALSE(unfinished(nic("ixgbe"), native));
  EXPECT_FALSE(unfinished(nic("ixgbe"), generic));
  EXPECT_FALSE(unfinished(nic("virtio_net"), native));
  EXPECT_TRUE(unfinished(nic("virtio_net"), generic));
  EXPECT_TRUE(unfinished(stack("bond", {nic("ixgbe")}), generic));
}

TEST(Placement, TagsAreUnstrippedForXdpOrElseTheGateRunsAtTc) {
  const Device stripping = with(nic("ice"), sys::offload::strip_tag);
  EXPECT_THAT(chosen(stripping).after_attaching, IsEmpty());
  EXPECT_THAT(place({stripping, true}, automatic).after_attaching,
              ElementsAre(stops(sys::offload::strip_tag)));
  EXPECT_EQ(place({with(nic("ice"), sys::offload::strip_tag, {true, true}), true}, automatic).mode,
            tc);
}

TEST(Placement, ABondIsNativeOnlyIfAllOfItsPortsCanBe) {
  const Placement both = chosen(stack("bond", {nic("ice"), nic("ice", 1500, 3)}));
  EXPECT_THAT(both.hooks, ElementsAre(named("bond0")));
  EXPECT_EQ(both.mode, native);
  EXPECT_THAT(both.words, Contains(Pair(3, SG_DEVICE_BELOW)));
  EXPECT_FALSE(both.sockets);
  EXPECT_EQ(chosen(stack("bond", {nic("ice"), nic("e1000e", 1500, 3)})).mode, tc);
}

TEST(Placement, ABridgeIsGuardedOnItsNicsUnlessItHasGuestsOrFiltersItsPorts) {
  Device bridge = stack("bridge", {nic("ice"), nic("ice", 1500, 3)});
  EXPECT_THAT(chosen(bridge).hooks, ElementsAre(named("eth0"), named("eth1")));
  bridge.link.filters_ports = true;
  EXPECT_THAT(chosen(bridge).hooks, ElementsAre(named("bridge0")));
  bridge.link.filters_ports = false;
  bridge.below.push_back({.link = {.name = "tap100i0", .kind = "tun"}});
  EXPECT_THAT(chosen(bridge).hooks, ElementsAre(named("bridge0")));
  EXPECT_EQ(chosen(bridge).mode, tc);
}

TEST(Placement, AVlanDeviceIsGuardedOnItsNicForItsOwnTagAlone) {
  Device vlan = stack("vlan", {nic("ice")});
  vlan.link.vlan = 100;
  EXPECT_THAT(chosen(vlan).words, Contains(Pair(2, SG_DEVICE_BELOW | 100 << SG_DEVICE_VLAN_SHIFT)));
  vlan.below[0].other_program = "\"balancer\" (id 7)";
  EXPECT_THAT(chosen(vlan).hooks, ElementsAre(named("vlan0")));
}

TEST(Placement, AStackOfDevicesGetsNoMoreWorkersThanItsNicsHaveQueuesOrTheHostCpus) {
  Device bond = stack("bond", {nic("ice"), nic("ice", 1500, 3)});
  bond.link.queues = 16;
  EXPECT_EQ(worker_count({.interface = bond, .cpus = 64}), 2U);
  bond.below[0].link.queues = 64;
  EXPECT_EQ(worker_count({.interface = bond, .cpus = 8}), 8U);
}

TEST(StoppedOffloads, TheRecordOfVersion1OpensOnlyInItsOwnBoot) {
  const std::string sample = "syngate-offloads-1 boot\n2 rx-lro\n3 rx-vlan-hw-parse\n";
  EXPECT_THAT(parse_stopped_offloads(sample, "boot").value(),
              ElementsAre(StoppedOffload{2, "rx-lro"}, StoppedOffload{3, "rx-vlan-hw-parse"}));
  EXPECT_THAT(parse_stopped_offloads(sample, "another").value(), IsEmpty());
  EXPECT_FALSE(parse_stopped_offloads(sample + "4", "boot"));
  EXPECT_FALSE(parse_stopped_offloads("syngate-offloads-2 boot\n", "boot"));
}

}  // namespace
}  // namespace syngate::dataplane
