// SYN cookies: what they carry, what they open, and for how long.
#include "net/wait.hpp"
#include "rig.hpp"

namespace syngate::gate_test {
namespace {

SYNGATE_ON_BOTH_BUILDS(Cookie);

sg_admission admitted_by_cookie(Rig& rig, const Segment& request) {
  return rig.run(third_ack(request, rig.syn_ack(request).seq)).admission.value();
}

TEST(CookieTerms, ReachTheWorkerWithoutTimestamps) {
  Rig rig;
  rig.serve(stateless_service());
  const Segment request = syn(Family::v6, option::windows_syn(1440));
  const sg_admission admission = admitted_by_cookie(rig, request);
  EXPECT_EQ(admission.kind, SG_ADMIT_COOKIE);
  EXPECT_EQ(admission.service, web);
  EXPECT_EQ(admission.iss, rig.syn_ack(request).seq);
  EXPECT_EQ(admission.irs, request.seq);
  EXPECT_EQ(admission.flags, SG_ADMIT_F_SACK | SG_ADMIT_F_SCALE);
  EXPECT_EQ(admission.peer_scale, 8);
  EXPECT_EQ(admission.peer_mss, 1440);
}

TEST(CookieTerms, HoldEveryScaleExactly) {
  Rig rig;
  rig.serve(stateless_service());
  EXPECT_EQ(admitted_by_cookie(rig, syn(Family::v4, option::mss(1460))).flags, 0);
  for (std::uint8_t scale = 0; scale < 17; ++scale) {
    const sg_admission admission = admitted_by_cookie(rig, syn(Family::v4, option::scale(scale)));
    EXPECT_EQ(admission.flags, SG_ADMIT_F_SCALE);
    EXPECT_EQ(admission.peer_scale, std::min<int>(scale, 14));
  }
}

TEST(CookieTerms, NeverExceedTheMssAndLoseLittleOfACommonOne) {
  Rig rig;
  rig.serve(stateless_service());
  for (const Family family : families) {
    for (const int mss : {216, 536, 1220, 1240, 1360, 1380, 1400, 1412, 1440, 1452, 1460, 8960}) {
      const auto offered = option::linux_syn(static_cast<std::uint16_t>(mss));
      const int held = admitted_by_cookie(rig, syn(family, offered)).peer_mss;
      EXPECT_LE(held, mss);
      EXPECT_GE(held, mss - 40);
    }
    EXPECT_EQ(admitted_by_cookie(rig, syn(family, {})).peer_mss, family == Family::v4 ? 536 : 1220);
    EXPECT_EQ(rig.run(syn(family, option::mss(215))).reason, "tiny_mss");
  }
}

TEST_P(Cookie, OpensOnAnAckWithDataOrFinAndOnNothingElse) {
  rig.serve(stateless_service());
  Segment segment = third_ack(syn(), rig.syn_ack(syn()).seq);
  const auto with_flags = [&](int flags) {
    segment.flags = static_cast<std::uint8_t>(flags);
    return rig.run(segment).reason;
  };
  EXPECT_EQ(with_flags(frames::rst | frames::ack), "stray_reset");
  EXPECT_EQ(with_flags(frames::syn | frames::ack), "bad_flags");
  EXPECT_EQ(with_flags(frames::psh), "bad_flags");
  EXPECT_EQ(with_flags(frames::fin | frames::ack), "cookie");
  segment.payload = frames::text("hello");
  EXPECT_EQ(with_flags(frames::psh | frames::ack), "cookie");
  segment.options = join({option::nop(2), option::timestamps(1001, 7)});
  EXPECT_EQ(with_flags(frames::ack), "cookie");
}

TEST_P(Cookie, NeverOpensAtAShiftedPosition) {
  rig.serve(stateless_service());
  for (const Family family : families) {
    const Segment first = third_ack(syn(family), rig.syn_ack(syn(family)).seq);
    for (const int lost : {1, 2, 3, 4, 1448, -1}) {
      Segment second = first;
      second.seq += static_cast<std::uint32_t>(lost);
      second.payload = frames::text("rest");
      EXPECT_EQ(rig.run(second).reason, "bad_cookie") << lost;
    }
    EXPECT_EQ(rig.run(first).reason, "cookie");
  }
}

TEST_P(Cookie, SegmentsRightBehindAValidCookieAreNotLost) {
  rig.serve(stateless_service());
  std::vector<Segment> acks;
  for (std::uint16_t port = 1000; port < 1300; ++port) {
    const Segment request = syn(Family::v4, {}, port);
    acks.push_back(third_ack(request, rig.syn_ack(request).seq));
  }
  for (Segment segment : acks) {
    EXPECT_EQ(rig.run(segment).reason, "cookie");
    segment.seq += 1448;
    const Outcome behind = rig.run(segment);
    EXPECT_EQ(behind.reason, "behind_cookie");
    EXPECT_FALSE(behind.admission);
    segment.ack += 1;
    EXPECT_EQ(rig.run(segment).reason, "bad_cookie");
    segment.flags = frames::rst;
    EXPECT_EQ(rig.run(segment).reason, "behind_cookie");
  }
}

TEST(OpenedTable, WhenItOverflowsTenfoldEveryValidCookieStillOpens) {
  Rig rig;
  rig.serve(stateless_service());
  constexpr std::uint16_t flows = 40'960;
  Segment latest;
  for (std::uint16_t port = 1; port <= flows; ++port) {
    const Segment request = syn(Family::v4, {}, port);
    Buffer frame = frames::build(request);
    rig.send(frame);
    latest = third_ack(request, frames::read<std::uint32_t>(frame, 38));
    frame = frames::build(latest);
    rig.send(frame);
  }
  EXPECT_EQ(rig.gate.counters(web).reasons[SG_REASON_COOKIE], flows);
  latest.seq += 1448;
  EXPECT_EQ(rig.run(latest).reason, "behind_cookie");
}

TEST_P(Cookie, AFlowThatNoWorkerAdoptsIsForgotten) {
  rig.serve(stateless_service());
  Segment segment = third_ack(syn(), rig.syn_ack(syn()).seq);
  ASSERT_EQ(rig.run(segment).reason, "cookie");
  segment.seq += 100;
  EXPECT_TRUE(net::eventually([&] { return rig.run(segment).reason == "bad_cookie"; }));
}

TEST_P(Cookie, LivesAtLeastHalfAMinuteAndLessThanTwo) {
  rig.serve(stateless_service());
  for (const auto into_epoch : {0s, 20s, 40s, 42s, 68s}) {
    const auto issued = epoch_start + into_epoch;
    rig.set_keys(1, issued);
    const Segment request = syn(Family::v4, {}, static_cast<std::uint16_t>(into_epoch.count()));
    Segment ack = third_ack(request, rig.syn_ack(request).seq);
    for (const auto age : {115s, 144s, 288s, 3600s}) {
      rig.set_keys(1, issued + age);
      EXPECT_EQ(rig.run(ack).reason, "bad_cookie") << into_epoch.count() << ' ' << age.count();
    }
    rig.set_keys(1, issued + 40s);
    EXPECT_EQ(rig.run(ack).reason, "cookie") << into_epoch.count();
  }
}

TEST_P(Cookie, TheEpochTurnsWithoutTheController) {
  rig.serve(stateless_service());
  const std::uint32_t next = rig.syn_ack(syn()).seq;
  rig.set_keys(1, epoch_start - 200ms);
  EXPECT_TRUE(net::eventually([&] { return rig.syn_ack(syn()).seq == next; }));
  rig.set_keys(1, epoch_start - 30s);
  EXPECT_NE(rig.syn_ack(syn()).seq, next);
}

TEST_P(Cookie, CrossesNodesWhoseClocksAreHalfAMinuteApart) {
  Rig other(Build::xdp);
  rig.serve(stateless_service());
  other.serve(stateless_service());
  const Segment request = syn(Family::v6, join({option::linux_syn(), option::mp_capable()}));
  for (auto now = epoch_start; now < epoch_start + 150s; now += 3s) {
    for (const auto skew : {-30s, 30s}) {
      other.set_keys(1, now);
      const Segment syn_ack = other.syn_ack(request);
      Segment ack = third_ack(request, syn_ack.seq);
      ack.options = option::mp_keys(5, mptcp_key(syn_ack));
      rig.set_keys(1, now + skew);
      EXPECT_THAT(rig.run(ack).events, testing::ElementsAre("mptcp_key_verified"));
    }
  }
}

TEST_P(Cookie, OfAReplacedSecretHoldsUntilItExpires) {
  rig.serve(stateless_service());
  const auto handshake = [&](std::uint16_t port) {
    const Segment request = syn(Family::v4, {}, port);
    return third_ack(request, rig.syn_ack(request).seq);
  };
  rig.set_keys(1, epoch_start - 5s);
  const Segment last_epoch = handshake(1);
  rig.set_keys(1, epoch_start + 1s);
  const Segment this_epoch = handshake(2);
  const Segment never_shown = handshake(3);

  rig.set_keys(2, epoch_start + 2s);
  rig.set_keys(2, epoch_start + 3s);
  const Segment fresh = handshake(2);
  EXPECT_NE(fresh.ack, this_epoch.ack);
  for (const Segment& ack : {last_epoch, this_epoch, fresh}) {
    EXPECT_EQ(rig.run(ack).reason, "cookie");
  }
  rig.set_keys(2, epoch_start + 120s);
  EXPECT_EQ(rig.run(never_shown).reason, "bad_cookie");
}

TEST_P(Cookie, OfAnotherSecretFails) {
  Rig other(Build::xdp);
  other.serve(stateless_service());
  other.set_keys(2);
  rig.serve(stateless_service());
  EXPECT_EQ(rig.run(third_ack(syn(), other.syn_ack(syn()).seq)).reason, "bad_cookie");
}

}  // namespace
}  // namespace syngate::gate_test
