// What the gate leaves to the kernel, and what it drops before it looks at a handshake.
#include "rig.hpp"

namespace syngate::gate_test {
namespace {

using frames::address;

SYNGATE_ON_BOTH_BUILDS(Screening);

Segment syn_from(const char* source) {
  Segment segment = syn(address(source).is_v4() ? Family::v4 : Family::v6);
  segment.source.address = address(source);
  return segment;
}

TEST_P(Screening, OtherTrafficPassesUntouched) {
  rig.serve(stateless_service());
  for (const Family family : families) {
    Segment other_port = syn(family);
    other_port.destination.port = 22;
    Segment forwarded = syn(family);
    forwarded.destination.address.bytes[15] = 9;
    Segment other_vlan = syn(family);
    other_vlan.tags = {{7}};
    for (const Segment& segment : {other_port, forwarded, other_vlan}) {
      EXPECT_EQ(rig.run(segment).reason, "not_ours");
    }
    const Buffer udp = join({frames::number(web_port, 2), frames::number(web_port, 2), Buffer(30)});
    EXPECT_EQ(rig.run(frames::build(syn(family), 17, udp)).reason, "not_ours");
  }
  EXPECT_EQ(rig.run(join({Buffer(12, 0xff), {0x08, 0x06}, Buffer(28, 1)})).reason, "not_ours");
}

TEST_P(Screening, AListenerWithAnAddressTakesOnlyThatAddress) {
  auto service = stateless_service();
  service.listen = {{address("198.18.0.77"), web_port}, {address("2001:db8::2"), web_port}};
  rig.serve(service);
  Segment request = syn();
  EXPECT_EQ(rig.run(request).reason, "not_ours");
  request.destination.address = address("198.18.0.77");
  EXPECT_EQ(rig.run(request).reason, "syn_cookie");
  EXPECT_EQ(rig.run(syn(Family::v6)).reason, "syn_cookie");
}

TEST_P(Screening, EachTagMustBeServed) {
  rig.serve(stateless_service());
  rig.gate.set_vlans(dataplane::Vlans{10});
  Segment request = syn();
  request.tags = {{10}, {11}};
  EXPECT_EQ(rig.run(request).reason, "not_ours");
  request.tags = {{10}};
  EXPECT_EQ(rig.run(request).reason, "syn_cookie");
  rig.gate.set_vlans(dataplane::Vlans{});
  EXPECT_EQ(rig.run(request).reason, "not_ours");
}

TEST_P(Screening, DeepHeadersAreNoWayAround) {
  rig.serve(stateless_service());
  for (const std::size_t tags : {3U, 8U, 9U, 30U}) {
    Segment request = syn();
    request.tags.resize(tags);
    EXPECT_EQ(rig.run(request).reason, "header_chain") << tags;
  }
  Segment request = syn(Family::v6);
  request.extensions = {{43, join({{4, 1}, Buffer(20)})}};
  EXPECT_EQ(rig.run(request).reason, "header_chain");
  request.extensions.assign(9, {});
  EXPECT_EQ(rig.run(request).reason, "header_chain");
  request.destination.address = address("2001:db8::9");
  EXPECT_EQ(rig.run(request).reason, "not_ours");
}

TEST_P(Screening, FragmentsAreNoWayAround) {
  rig.serve(stateless_service());
  const Buffer tcp = frames::slice(frames::build(syn()), 34, 40);
  Segment v4 = syn();
  v4.fragment = 0x2000;
  Segment v6 = syn(Family::v6);
  v6.extensions = {{44, {0, 1, 0, 0, 0, 9}}};
  for (const Segment& first : {v4, v6}) {
    EXPECT_EQ(rig.run(first).reason, "fragment");
    EXPECT_EQ(rig.run(frames::build(first, 6, frames::slice(tcp, 0, 8))).reason, "fragment");
    // The ports come in a later fragment, and the padding poses as those of another service.
    EXPECT_EQ(rig.run(join({frames::build(first, 6, {}), Buffer(20, 22)})).reason, "fragment");
  }
  EXPECT_EQ(rig.run(frames::build(v6, 60, {})).reason, "fragment");
  const Buffer posing_as_udp{17, 0, 0, 0, 0, 0, 0, 0};
  EXPECT_EQ(rig.run(join({frames::build(v6, 60, {}), posing_as_udp})).reason, "fragment");

  // Without the first, the kernel can make nothing of later ones, and they may be another's.
  v4.fragment = 1;
  v6.extensions = {{44, {0, 8, 0, 0, 0, 9}}};
  EXPECT_EQ(rig.run(v4).reason, "not_ours");
  EXPECT_EQ(rig.run(v6).reason, "not_ours");
}

TEST_P(Screening, LengthsThatDoNotFitAreDropped) {
  rig.serve(stateless_service());
  for (const Family family : families) {
    const Buffer whole = frames::build(syn(family));
    const std::size_t tcp = whole.size() - 40;
    for (std::size_t size = tcp; size < whole.size(); ++size) {
      EXPECT_EQ(rig.run(frames::slice(whole, 0, size)).reason, "malformed") << size;
    }
    for (const std::uint8_t data_offset : Buffer{0x00, 0x40, 0xb0, 0xf0}) {
      Buffer frame = join({whole, Buffer(40)});
      frame[tcp + 12] = data_offset;
      EXPECT_EQ(rig.run(frame).reason, "malformed");
    }
  }
}

TEST_P(Screening, NoReplyGoesToManyHostsOrToThisOne) {
  for (const char* source : {"255.255.255.255", "198.18.0.255", "224.0.0.1", "239.1.2.3", "0.0.0.0",
                             "127.0.0.1", "198.18.0.2", "ff02::1", "::", "::1", "2001:db8::2"}) {
    Segment request = syn_from(source);
    rig.serve(calm_service());
    EXPECT_EQ(rig.run(third_ack(request, 1)).reason, "bad_address") << source;
    rig.serve(stateless_service());
    EXPECT_EQ(rig.run(request).reason, "bad_address") << source;
    request.options = option::mp_join(1);
    EXPECT_EQ(rig.run(request).reason, "bad_address") << source;
  }
  Buffer mapped = frames::build(syn(Family::v6));
  std::ranges::copy(address("198.18.0.1").bytes, mapped.begin() + 22);
  EXPECT_EQ(rig.run(mapped).reason, "bad_address");
  for (const auto mac : {&Segment::source_mac, &Segment::destination_mac}) {
    Segment request = syn();
    (request.*mac)[0] |= 1;
    EXPECT_EQ(rig.run(request).reason, "bad_address");
  }
  EXPECT_EQ(rig.run(syn_from("198.19.0.255")).reason, "syn_cookie");
}

TEST_P(Screening, FlagsThatOpenNothingAreDropped) {
  rig.serve(calm_service());
  Segment segment = syn();
  for (const int flags : {0, +frames::fin, frames::syn | frames::fin, frames::syn | frames::rst}) {
    segment.flags = static_cast<std::uint8_t>(flags);
    EXPECT_EQ(rig.run(segment).reason, "bad_flags") << flags;
  }
  segment.flags = frames::rst;
  EXPECT_EQ(rig.run(segment).reason, "stray_reset");
}

TEST_P(Screening, DenyWinsOverAllow) {
  auto service = stateless_service();
  service.allow = {{address("10.0.0.0"), 104}, {address("10.1.2.0"), 120}, {address("fd00::"), 8}};
  service.deny = {{address("10.1.0.0"), 112}, {address("fd00::7"), 128}};
  rig.serve(service);
  for (const char* source : {"10.0.0.1", "10.255.0.1", "fd00::6", "fdff::7"}) {
    EXPECT_EQ(rig.run(syn_from(source)).reason, "syn_cookie") << source;
  }
  for (const char* source : {"10.1.0.1", "10.1.2.3", "11.0.0.1", "fd00::7", "2001:db8::1"}) {
    EXPECT_EQ(rig.run(syn_from(source)).reason, "denied") << source;
  }
}

TEST_P(Screening, APrefixCoversOnlyItsFamily) {
  auto service = stateless_service();
  service.deny = {{address("::"), 0}};
  rig.serve(service);
  EXPECT_EQ(rig.run(syn(Family::v4)).reason, "syn_cookie");
  EXPECT_EQ(rig.run(syn(Family::v6)).reason, "denied");
  service.deny = {{address("0.0.0.0"), 96}};
  rig.serve(service);
  EXPECT_EQ(rig.run(syn(Family::v4)).reason, "denied");
  EXPECT_EQ(rig.run(syn(Family::v6)).reason, "syn_cookie");
}

TEST_P(Screening, ANewDenialStopsHandshakesAndSparesConnections) {
  auto service = stateless_service();
  rig.serve(service);
  const Segment opening = third_ack(syn(), rig.syn_ack(syn()).seq);
  const Segment established = third_ack(syn(Family::v4, {}, 40'001), 1);
  ASSERT_TRUE(rig.worker->adopt(flow_of(established)));
  service.deny = {{address("198.18.0.1"), 128}};
  rig.serve(service);
  EXPECT_EQ(rig.run(opening).reason, "denied");
  EXPECT_EQ(rig.run(established).reason, "segment");
  rig.serve(stateless_service());
  EXPECT_EQ(rig.run(opening).reason, "cookie");
}

}  // namespace
}  // namespace syngate::gate_test
