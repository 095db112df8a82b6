// The gate answers no SYN whose TCP checksum is wrong.
#include "rig.hpp"

namespace syngate::gate_test {
namespace {

SYNGATE_ON_BOTH_BUILDS(Checksums);

std::size_t tcp_offset(Family family) { return family == Family::v4 ? 34 : 54; }

TEST_P(Checksums, EveryByteOfASynCountsAtAnyLength) {
  rig.serve(stateless_service());
  for (const Family family : families) {
    for (const std::size_t size : {0U, 1U, 2U, 3U, 6U, 23U, 24U, 55U, 56U, 57U, 153U, 1400U}) {
      Segment request = syn(family);
      for (std::size_t i = 0; i < size; ++i)
        request.payload.push_back(static_cast<std::uint8_t>(i * 37 + 1));
      const Buffer frame = join({frames::build(request), {0xee, 0xee, 0xee}});  // With padding.
      ASSERT_EQ(rig.run(frame).reason, "syn_cookie") << size;
      // From the window on, a change leaves it a SYN to the service.
      for (std::size_t at = tcp_offset(family) + 14; at < frame.size() - 3; at += 1 + size / 200) {
        Buffer damaged = frame;
        damaged[at] ^= 0x04;
        ASSERT_EQ(rig.run(damaged).reason, "bad_checksum") << size << " at " << at;
      }
    }
  }
}

TEST_P(Checksums, TheSourceAddressCountsAndARefusedJoinIsCheckedLikeAnySyn) {
  rig.serve(stateless_service());
  for (const Family family : families) {
    for (const Buffer& options : {option::linux_syn(), option::mp_join(7)}) {
      Buffer frame = frames::build(syn(family, options));
      frame[family == Family::v4 ? 29 : 37] ^= 0x10;
      EXPECT_EQ(rig.run(frame).reason, "bad_checksum");
    }
  }
}

TEST(ChecksumsAtXdp, AFrameOfSeveralBuffersIsSummedToItsEnd) {
  Rig rig;
  rig.serve(stateless_service());
  Segment request = syn();
  request.payload.assign(8900, 0x5a);
  Buffer frame = frames::build(request);
  EXPECT_EQ(rig.run(frame).reason, "syn_cookie");
  frame.back() ^= 1;
  EXPECT_EQ(rig.run(frame).reason, "bad_checksum");
}

}  // namespace
}  // namespace syngate::gate_test
