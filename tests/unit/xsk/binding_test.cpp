#include "xsk/binding.hpp"

#include <gmock/gmock.h>
#include <linux/if_xdp.h>

namespace syngate::xsk {
namespace {

using testing::ElementsAre;

constexpr std::uint16_t copy_in_several = XDP_COPY | use_several_chunks;

TEST(Binding, ZeroCopyComesFirstAndGetsAWholePageForAFrame) {
  const Binding plan = plan_binding({.mtu = 1500, .driver = "ixgbe"}, true);
  EXPECT_EQ(plan.chunk_size, 4096U);
  EXPECT_THAT(plan.modes, ElementsAre(XDP_ZEROCOPY, copy_in_several, XDP_COPY));
}

TEST(Binding, ZeroCopyIsNotTriedWhereItIsUnwantedOrWouldLoseFrames) {
  const Binding plan = plan_binding({.mtu = 1500}, false);
  EXPECT_EQ(plan.chunk_size, 2048U);
  EXPECT_THAT(plan.modes, ElementsAre(copy_in_several, XDP_COPY));
  EXPECT_THAT(plan_binding({.mtu = 3100, .driver = "igc"}, true).modes,
              ElementsAre(copy_in_several, XDP_COPY));
  EXPECT_THAT(plan_binding({.mtu = 9000, .driver = "ice"}, true).modes,
              ElementsAre(copy_in_several));
}

TEST(Binding, InZeroCopyModeTheWorkerKeepsAsManyChunksAsTheNicsRingTakes) {
  EXPECT_EQ(plan_binding({.mtu = 1500, .rx_ring = 512}, true).rx_chunks, 4096U);
  EXPECT_EQ(plan_binding({.mtu = 1500, .rx_ring = 4096}, true).rx_chunks, 8192U);
  EXPECT_EQ(plan_binding({.mtu = 1500, .rx_ring = 8160}, true).rx_chunks, 16384U);
  EXPECT_EQ(plan_binding({.mtu = 1500, .rx_ring = 8160}, false).rx_chunks, 4096U);
}

}  // namespace
}  // namespace syngate::xsk
