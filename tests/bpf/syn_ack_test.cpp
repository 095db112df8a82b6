// The stateless SYN-ACK.
#include "rig.hpp"

namespace syngate::gate_test {
namespace {

using testing::ElementsAre;
using testing::UnorderedElementsAreArray;
using enum option::Kind;

SYNGATE_ON_BOTH_BUILDS(SynAck);

TEST_P(SynAck, MirrorsTheSynAndCarriesNoData) {
  rig.serve(stateless_service());
  for (const Family family : families) {
    Segment request = syn(family);
    request.payload = Buffer(1200, 'x');
    const Outcome outcome = rig.run(request);
    ASSERT_EQ(outcome.reason, "syn_cookie");
    const Segment reply = outcome.reply();
    EXPECT_EQ(reply.source_mac, request.destination_mac);
    EXPECT_EQ(reply.destination_mac, request.source_mac);
    EXPECT_EQ(reply.source, request.destination);
    EXPECT_EQ(reply.destination, request.source);
    EXPECT_EQ(reply.flags, frames::syn | frames::ack);
    EXPECT_EQ(reply.ack, request.seq + 1);
    EXPECT_EQ(reply.window, SG_SYNACK_WINDOW);
    EXPECT_EQ(reply.hop_limit, 64);
    EXPECT_EQ(reply.option(kind_mss), frames::number(family == Family::v4 ? 1460 : 1440, 2));
    EXPECT_EQ(reply.option(kind_scale), Buffer{SG_WINDOW_SCALE});
    EXPECT_EQ(frames::read<std::uint32_t>(reply.option(kind_timestamps).value(), 4), 1000U);
    EXPECT_EQ(outcome.frame.size(), family == Family::v4 ? 74U : 94U);
  }
}

TEST_P(SynAck, HasEachOptionOnlyWhenAskedFor) {
  rig.serve(stateless_service());
  const Buffer all{kind_mss, kind_scale, kind_sack, kind_timestamps};
  const Buffer untimed{kind_mss, kind_scale, kind_sack};
  const struct {
    const char* peer;
    Buffer options;
    Buffer kinds;
  } cases[] = {
      {"Linux", option::linux_syn(), all},
      {"Windows", option::windows_syn(), untimed},
      {"macOS", option::macos_syn(), all},
      {"FreeBSD", option::freebsd_syn(), all},
      {"timestamps overwritten",
       join({option::mss(1460), option::sack(), option::nop(11), option::scale(7)}), untimed},
      {"no options", {}, {kind_mss}},
      {"no scale", join({option::mss(1460), option::sack()}), {kind_mss, kind_sack}},
      {"timestamps alone", option::timestamps(5), {kind_mss, kind_timestamps}},
      {"an option at the very end",
       join({option::nop(37), option::scale(2)}),
       {kind_mss, kind_scale}},
      {"an unknown option", join({option::raw(200, Buffer(17, 4)), option::linux_syn()}), all},
      {"options behind the end", join({option::end(), option::linux_syn()}), {kind_mss}},
      {"a length of zero",
       join({option::sack(), {3, 0}, option::timestamps(1)}),
       {kind_mss, kind_sack}},
      {"a length past the end", join({option::sack(), {8, 10}}), {kind_mss, kind_sack}},
      {"wrong lengths",
       join({option::raw(3, {1, 1}), option::raw(4, {0}), option::raw(8, {0})}),
       {kind_mss}},
  };
  for (const auto& [peer, options, kinds] : cases) {
    for (const Family family : families) {
      EXPECT_THAT(option::kinds(rig.syn_ack(syn(family, options)).options),
                  UnorderedElementsAreArray(kinds))
          << peer;
    }
  }
}

TEST_P(SynAck, AnswersUnusualButLegalHeaders) {
  rig.serve(stateless_service());
  rig.gate.set_vlans(dataplane::Vlans{10, 20});
  const frames::Extension hop_by_hop{0, {1, 4, 0, 0, 0, 0}};
  const frames::Extension last_hop{43, Buffer(22)};
  const frames::Extension atomic_fragment{44, {0, 0, 1, 2, 3, 4}};
  const std::pair<const char*, std::function<void(Segment&)>> changes[] = {
      {"ECN", [](Segment& s) { s.flags |= frames::ece | frames::cwr, s.traffic_class = 3; }},
      {"DF clear", [](Segment& s) { s.fragment = 0; }},
      {"IPv4 options", [](Segment& s) { s.ip_options = Buffer(40, 1); }},
      {"extension headers", [&](Segment& s) { s.extensions = {hop_by_hop, last_hop, {}}; }},
      {"eight extension headers", [](Segment& s) { s.extensions.resize(8); }},
      {"an atomic fragment", [&](Segment& s) { s.extensions = {atomic_fragment}; }},
      {"a tag", [](Segment& s) { s.tags = {{0xa00a}}; }},
      {"two tags", [](Segment& s) { s.tags = {{20, 0x88a8}, {10}}; }},
      {"a priority tag", [](Segment& s) { s.tags = {{0x6000}}; }},
  };
  for (const Family family : families) {
    const Segment plain = rig.syn_ack(syn(family));
    for (const auto& [name, change] : changes) {
      Segment request = syn(family);
      change(request);
      Segment expected = plain;
      expected.tags = request.tags;
      EXPECT_EQ(rig.run(request).frame, frames::build(expected)) << name;
      EXPECT_EQ(rig.run(third_ack(request, plain.seq)).reason, "cookie") << name;
    }
  }
}

TEST_P(SynAck, LeavesOutTheSynsPadding) {
  rig.serve(stateless_service());
  const Buffer frame = frames::build(syn(Family::v4, {}));
  EXPECT_EQ(rig.run(join({frame, Buffer(200, 0xee)})).frame, rig.run(frame).frame);
}

TEST_P(SynAck, FollowsTheMtu) {
  rig.serve(stateless_service());
  rig.gate.set_host({9000, {frames::address("198.18.0.2"), frames::address("2001:db8::2")}, {}});
  EXPECT_EQ(rig.syn_ack(syn(Family::v4)).option(kind_mss), frames::number(8960, 2));
  EXPECT_EQ(rig.syn_ack(syn(Family::v6)).option(kind_mss), frames::number(8940, 2));
}

TEST_P(SynAck, AgreesToMptcpVersionOneWithSha256Only) {
  auto service = stateless_service();
  rig.serve(service);
  const auto head = [&](const Buffer& offer) -> Buffer {
    const auto body =
        rig.syn_ack(syn(Family::v4, join({option::linux_syn(), offer}))).option(kind_mptcp);
    if (body) EXPECT_EQ(body->size(), 10U);
    return body ? frames::slice(*body, 0, 2) : Buffer{};
  };
  EXPECT_THAT(head(option::mp_capable()), ElementsAre(0x01, 0x01));
  EXPECT_THAT(head(option::mp_capable(2)), ElementsAre(0x01, 0x01));
  EXPECT_THAT(head(option::mp_capable(1, 0x81)), ElementsAre(0x01, 0x81));
  EXPECT_THAT(head(option::raw(kind_mptcp, join({{0x00, 0x01}, Buffer(8, 7)}))), ElementsAre());
  EXPECT_THAT(head(option::mp_capable(0)), ElementsAre());
  EXPECT_THAT(head(option::mp_capable(1, 0x41)), ElementsAre());
  EXPECT_THAT(head(option::mp_capable(1, 0x02)), ElementsAre());

  service.options.mptcp = {.enabled = true, .checksum = true, .join_initial = false};
  rig.serve(service);
  EXPECT_THAT(head(option::mp_capable()), ElementsAre(0x01, 0xa1));
  service.options.mptcp.enabled = false;
  rig.serve(service);
  EXPECT_THAT(head(option::mp_capable()), ElementsAre());
}

TEST_P(SynAck, AdvertisesTheUserTimeoutOfThePolicyMap) {
  rig.serve(stateless_service());
  EXPECT_EQ(rig.syn_ack(syn()).option(kind_uto), std::nullopt);
  rig.gate.set_uto(web, UtoPolicy{.advertise = 300s});
  EXPECT_EQ(rig.syn_ack(syn()).option(kind_uto), frames::number(300, 2));
  rig.gate.set_uto(web, UtoPolicy{.advertise = 10h});
  EXPECT_EQ(rig.syn_ack(syn()).option(kind_uto), frames::number(0x8000 | 600, 2));
  EXPECT_EQ(rig.gate.uto(web), UtoPolicy{.advertise = 10h});
  rig.gate.set_uto(web, std::nullopt);
  EXPECT_EQ(rig.gate.uto(web), std::nullopt);
  EXPECT_EQ(rig.syn_ack(syn()).option(kind_uto), std::nullopt);
}

TEST_P(SynAck, GivesUpTimestampsFirstWhenOptionsDoNotFit) {
  auto service = stateless_service();
  service.options.uto.emplace();
  rig.serve(service);
  const auto kinds = [&](const Buffer& more) {
    return option::kinds(rig.syn_ack(syn(Family::v6, join({option::linux_syn(), more}))).options);
  };
  EXPECT_THAT(kinds(option::mp_capable()),
              ElementsAre(kind_mss, kind_sack, kind_timestamps, kind_scale, kind_mptcp, kind_uto));
  EXPECT_THAT(kinds(option::fastopen()), ElementsAre(kind_mss, kind_sack, kind_timestamps,
                                                     kind_scale, kind_fastopen, kind_uto));
  EXPECT_THAT(kinds(join({option::fastopen(), option::mp_capable()})),
              ElementsAre(kind_mss, kind_sack, kind_scale, kind_fastopen, kind_mptcp, kind_uto));
}

SYNGATE_ON_BOTH_BUILDS(Marks);

TEST_P(Marks, AReplyHasTheServicesHopLimitAndCodepoint) {
  auto service = stateless_service();
  service.options.hop_limit = 255;
  service.options.dscp = 46;
  rig.serve(service);
  for (const Family family : families) {
    const Segment reply = rig.syn_ack(syn(family));
    EXPECT_EQ(reply.hop_limit, 255);
    EXPECT_EQ(reply.traffic_class, 46 << 2);
  }
}

}  // namespace
}  // namespace syngate::gate_test
