// The stateless MPTCP handshake, and joins.
#include "rig.hpp"

namespace syngate::gate_test {
namespace {

using testing::ElementsAre;

constexpr std::uint64_t client_key = 0x0102'0304'0506'0708;
constexpr std::uint32_t known_token = 0xcafe'f00d;

Segment capable_syn(Family family = Family::v4, std::uint16_t port = 40'000) {
  return syn(family, join({option::linux_syn(), option::mp_capable()}), port);
}

Segment join_syn(std::uint32_t token, Family family = Family::v4) {
  return syn(family, join({option::linux_syn(), option::mp_join(token)}));
}

SYNGATE_ON_BOTH_BUILDS(Mptcp);

TEST_P(Mptcp, TheEchoedKeyIsCheckedInTheThirdAckOrTheFirstData) {
  rig.serve(stateless_service());
  for (const Family family : families) {
    const Segment syn_ack = rig.syn_ack(capable_syn(family));
    const std::uint64_t key = mptcp_key(syn_ack);
    Buffer with_checksum = join({option::mp_keys(client_key, key, 5), {0xab, 0xcd}});
    with_checksum[1] = 24;
    for (const Buffer& echo :
         {option::mp_keys(client_key, key), option::mp_keys(client_key, key, 5), with_checksum}) {
      Segment ack = third_ack(capable_syn(family), syn_ack.seq);
      ack.options = join({option::nop(2), option::timestamps(2, 3), echo});
      const Outcome outcome = rig.run(ack);
      EXPECT_EQ(outcome.reason, "cookie");
      EXPECT_THAT(outcome.events, ElementsAre("mptcp_key_verified"));
      EXPECT_EQ(outcome.admission.value().mptcp_key, key);
      EXPECT_TRUE(outcome.admission->flags & SG_ADMIT_F_MPTCP);
    }
  }
}

TEST_P(Mptcp, AKeyThatTheServerDidNotMakeIsNeverAccepted) {
  rig.serve(stateless_service());
  const Segment syn_ack = rig.syn_ack(capable_syn());
  Segment ack = third_ack(capable_syn(), syn_ack.seq);
  for (int bit = 0; bit < 64; ++bit) {
    ack.options = option::mp_keys(client_key, mptcp_key(syn_ack) ^ 1ULL << bit);
    EXPECT_EQ(rig.run(ack).reason, "bad_mptcp_key");
  }
  ack.options = option::mp_keys(client_key, mptcp_key(rig.syn_ack(capable_syn(Family::v4, 7))));
  EXPECT_EQ(rig.run(ack).reason, "bad_mptcp_key");
}

TEST_P(Mptcp, TheStartIsInferredFromADssMapping) {
  rig.serve(stateless_service());
  const Buffer narrow_with_ack_and_checksum = option::raw(
      option::kind_mptcp, join({{0x20, 0x05}, Buffer(8, 9), frames::number(101, 4), {0, 4, 1, 2}}));
  std::uint16_t port = 1;
  for (const Buffer& mapping : {option::dss(777, 101, 4), narrow_with_ack_and_checksum}) {
    const Segment request = capable_syn(Family::v4, port++);
    const Segment syn_ack = rig.syn_ack(request);
    Segment second = third_ack(request, syn_ack.seq);
    second.options = mapping;
    second.payload = frames::text("more");
    second.seq += 99;
    EXPECT_EQ(rig.run(second).reason, "bad_cookie");
    second.seq += 1;
    const Outcome outcome = rig.run(second);
    EXPECT_THAT(outcome.events, ElementsAre("mptcp_start_inferred"));
    EXPECT_EQ(outcome.admission.value().irs, request.seq);
    EXPECT_EQ(outcome.admission->mptcp_key, mptcp_key(syn_ack));
  }
}

TEST(MptcpAdmission, SurvivesStrippedAndCoalescedSegments) {
  Rig rig;
  rig.serve(stateless_service());
  Segment segment = third_ack(capable_syn(), rig.syn_ack(capable_syn()).seq);
  segment.payload = Buffer(200, 'x');
  EXPECT_FALSE(rig.run(segment).admission.value().flags & SG_ADMIT_F_MPTCP);
  // The second mapping is that of a DATA_FIN without data (RFC 8684 3.3.3).
  for (const Buffer& mapping : {option::dss(777, 101, 100), option::dss(777, 0, 1)}) {
    segment.options = mapping;
    EXPECT_EQ(rig.run(segment).admission.value().irs, capable_syn().seq);
  }
}

TEST_P(Mptcp, WithoutMptcpADssMappingMovesNothing) {
  auto service = stateless_service();
  service.options.mptcp.enabled = false;
  rig.serve(service);
  Segment second = third_ack(capable_syn(), rig.syn_ack(capable_syn()).seq);
  second.seq += 100;
  second.options = option::dss(777, 101, 4);
  EXPECT_EQ(rig.run(second).reason, "bad_cookie");
  EXPECT_EQ(rig.run(join_syn(known_token)).reason, "syn_cookie");
}

TEST_P(Mptcp, AJoinNeedsAKnownTokenAlsoWhileStateless) {
  rig.serve(stateless_service());
  const auto owner = rig.gate.worker_tables(5);
  ASSERT_TRUE(owner->claim_token(known_token));
  for (const Family family : families) {
    EXPECT_EQ(rig.run(join_syn(known_token, family)).reason, "join");
    const Outcome refusal = rig.run(join_syn(known_token + 1, family));
    ASSERT_EQ(refusal.reason, "join_refused");
    const Segment reset = refusal.reply();
    EXPECT_EQ(reset.flags, frames::rst | frames::ack);
    EXPECT_EQ(reset.seq, 0U);
    EXPECT_EQ(reset.ack, syn().seq + 1);
    EXPECT_THAT(reset.options, ElementsAre(30, 4, 0x80, 1));
  }
  owner->release_token(known_token);
  EXPECT_EQ(rig.run(join_syn(known_token)).reason, "join_refused");
}

TEST(MptcpAdmission, AnAnnouncedEndpointTakesJoinsAndNothingElse) {
  Rig rig;
  auto service = stateless_service();
  service.listen = {{frames::address("198.18.0.2"), web_port}};
  service.options.mptcp.addresses = {{frames::address("2001:db8::2"), 8443},
                                     {frames::address("198.18.0.9"), 0}};
  rig.serve(service);
  ASSERT_TRUE(rig.worker->claim_token(known_token));
  Segment other_family = join_syn(known_token, Family::v6);
  other_family.destination.port = 8443;
  Segment same_port = join_syn(known_token);
  same_port.destination.address = frames::address("198.18.0.9");
  for (Segment request : {other_family, same_port}) {
    const sg_admission admission = rig.run(request).admission.value();
    EXPECT_EQ(admission.kind, SG_ADMIT_JOIN);
    request.options = option::linux_syn();
    EXPECT_EQ(rig.run(request).reason, "not_ours");
    EXPECT_EQ(rig.run(third_ack(request, admission.iss)).reason, "not_ours");
    ASSERT_TRUE(rig.worker->adopt(flow_of(request)));
    EXPECT_EQ(rig.run(third_ack(request, admission.iss)).reason, "segment");
  }
}

}  // namespace
}  // namespace syngate::gate_test
