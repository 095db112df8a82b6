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

TEST(Binding, ItIsNotTriedWhereItIsUnwantedOrWouldLoseFrames) {
  for (const Binding& plan : {plan_binding({.mtu = 1500, .driver = "ixgbe"}, false),
                              plan_binding({.mtu = 1500, .driver = "virtio_net"}, true)}) {
    EXPECT_EQ(plan.chunk_size, 2048U);
    EXPECT_THAT(plan.modes, ElementsAre(copy_in_several, XDP_COPY));
  }
  EXPECT_THAT(plan_binding({.mtu = 3100, .driver = "igc"}, true).modes,
              ElementsAre(copy_in_several, XDP_COPY));
  EXPECT_THAT(plan_binding({.mtu = 9000, .driver = "ice"}, true).modes,
              ElementsAre(copy_in_several));
}

}  // namespace
}  // namespace syngate::xsk
