// Services inside IPIP, IP6IP6 and GRE.
#include <gmock/gmock.h>

#include "rig.hpp"
#include "wire/parse.hpp"

namespace syngate::gate_test {
namespace {

SYNGATE_ON_BOTH_BUILDS(Tunnels);

struct Tunnel {
  Family outer;
  std::optional<std::uint16_t> gre_flags;
  const char* sender = nullptr;
  std::uint16_t fragment = 0x4000;

  [[nodiscard]] Buffer wrap(const Buffer& frame) const {
    const bool v4 = outer == Family::v4;
    frames::Envelope envelope = syn(outer);
    envelope.source.address = frames::address(sender ? sender : v4 ? "172.16.3.4" : "100::7");
    envelope.fragment = fragment;
    const Buffer packet(frame.begin() + 14, frame.end());
    if (!gre_flags) return frames::build(envelope, frame[12] == 8 ? 4 : 41, packet);
    const Buffer fields(4U * static_cast<unsigned>(std::popcount(*gre_flags)));
    return frames::build(
        envelope, 47,
        join({frames::number(*gre_flags, 2), {frame[12], frame[13]}, fields, packet}));
  }
  [[nodiscard]] Buffer wrap(const Segment& segment) const { return wrap(frames::build(segment)); }
};

void serve_tunnels(Rig& rig) {
  rig.serve(stateless_service());
  rig.gate.set_tunnel_senders(
      {{frames::address("172.16.0.0"), 96 + 12}, {frames::address("100::"), 64}});
}

TEST_P(Tunnels, AHandshakeInsideIsAnsweredOutsideAndReachesTheEngine) {
  serve_tunnels(rig);
  std::uint16_t port = 1000;
  for (const Family outer : families) {
    for (const std::optional<std::uint16_t> gre :
         std::vector<std::optional<std::uint16_t>>{{}, 0, 0x2000, 0xb000}) {
      for (const Family inner : families) {
        const Tunnel tunnel{outer, gre};
        const Segment request = syn(inner, option::linux_syn(), ++port);
        SCOPED_TRACE(port);
        const std::size_t overhead = tunnel.wrap(request).size() - frames::build(request).size();
        const Outcome answer = rig.run(tunnel.wrap(request));
        ASSERT_EQ(answer.reason, "syn_cookie");
        const Segment reply = answer.reply();
        EXPECT_EQ(reply.destination, request.source);
        EXPECT_EQ(reply.seq, rig.syn_ack(request).seq);
        EXPECT_EQ(frames::read<std::uint16_t>(reply.option(2).value(), 0),
                  (inner == Family::v4 ? 1460 : 1440) - overhead);

        Segment third = third_ack(request, reply.seq);
        third.payload = frames::text("hello");
        const Outcome opened = rig.run(tunnel.wrap(third));
        ASSERT_EQ(opened.reason, "cookie");
        wire::Segment parsed;
        wire::IcmpError unused;
        ASSERT_EQ(wire::parse_frame(opened.frame, parsed, unused), wire::Parsed::segment);
        EXPECT_EQ(parsed.flow, flow_of(request));
        EXPECT_EQ(parsed.tunnel, overhead);
        EXPECT_THAT(parsed.payload, testing::ElementsAreArray(third.payload));
        EXPECT_EQ(rig.run(tunnel.wrap(third_ack(syn(inner, {}, 999), reply.seq))).reason,
                  "bad_cookie");
      }
    }
  }
}

TEST_P(Tunnels, OfAnyOtherSenderOrForAnotherHostAreTheKernels) {
  const Tunnel listed{Family::v4};
  rig.serve(stateless_service());
  EXPECT_EQ(rig.run(listed.wrap(syn())).reason, "not_ours");
  serve_tunnels(rig);
  EXPECT_EQ(rig.run(Tunnel{Family::v4, {}, "172.32.0.1"}.wrap(syn())).reason, "not_ours");
  EXPECT_EQ(rig.run(Tunnel{Family::v6, 0, "100:0:0:1::7"}.wrap(syn())).reason, "not_ours");
  EXPECT_EQ(rig.run(Tunnel{Family::v4, 1}.wrap(syn())).reason, "not_ours") << "PPTP's version";
  Segment other_port = syn();
  other_port.destination.port = 22;
  EXPECT_EQ(rig.run(listed.wrap(other_port)).reason, "not_ours");
  rig.gate.set_host({.addresses = {frames::address("2001:db8::2")}});
  EXPECT_EQ(rig.run(listed.wrap(syn(Family::v6))).reason, "not_ours");
}

TEST_P(Tunnels, HideNoSynInAFragmentOrBeyondTheOuterLength) {
  serve_tunnels(rig);
  EXPECT_EQ(rig.run(Tunnel{.outer = Family::v4, .fragment = 0x2000}.wrap(syn())).reason,
            "fragment");
  const Buffer whole = frames::build(syn());
  for (std::size_t kept = 14 + 20; kept < whole.size(); ++kept) {
    const auto cut = whole.begin() + static_cast<std::ptrdiff_t>(kept);
    const Buffer padded =
        join({Tunnel{Family::v4}.wrap(Buffer(whole.begin(), cut)), Buffer(cut, whole.end())});
    EXPECT_EQ(rig.run(padded).reason, "malformed") << kept;
  }
}

TEST_P(Tunnels, CarryIcmpErrorsAboutAFlowToItsWorker) {
  serve_tunnels(rig);
  ASSERT_TRUE(rig.worker->adopt(flow_of(syn())));
  const Outcome outcome = rig.run(
      Tunnel{Family::v4}.wrap(frames::build_icmp(syn(), 3, 4, 1400, frames::answer(syn()))));
  ASSERT_EQ(outcome.reason, "icmp");
  wire::Segment unused;
  wire::IcmpError error;
  ASSERT_EQ(wire::parse_frame(outcome.frame, unused, error), wire::Parsed::icmp_error);
  EXPECT_EQ(error.mtu, 1400U);
  rig.worker->release(flow_of(syn()));
}

}  // namespace
}  // namespace syngate::gate_test
