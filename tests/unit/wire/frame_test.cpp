#include <gtest/gtest.h>

#include "frames/frames.hpp"
#include "wire/build.hpp"
#include "wire/parse.hpp"

namespace syngate::wire {
namespace {

using frames::Buffer;

class BothFamilies : public testing::TestWithParam<bool> {
 protected:
  BothFamilies() {
    sent.source = {frames::address(v4 ? "192.0.2.1" : "2001:db8::1"), 1000};
    sent.destination = {frames::address(v4 ? "192.0.2.2" : "2001:db8::2"), 2000};
    sent.seq = 0x01020304;
    sent.ack = 0x05060708;
    sent.flags = frames::ack | frames::cwr;
    sent.options = frames::option::mss(700);
    sent.payload = frames::text("odd");
  }
  Parsed parse(Buffer bytes) {
    frame_ = std::move(bytes);
    return parse_frame(frame_, segment = {}, error = {});
  }

  bool v4 = GetParam();
  frames::Segment sent;
  Segment segment;
  IcmpError error;

 private:
  Buffer frame_;
};

TEST_P(BothFamilies, ASegmentIsReadThroughTagsAndOptionalHeaders) {
  sent.tags = {{5, 0x88a8}, {6}};
  sent.traffic_class = 0xb8 | 3;
  sent.ip_options = Buffer(40, 1);
  sent.extensions = {{0}, {43}, {44}, {60, Buffer(22)}};
  ASSERT_EQ(parse(frames::join({frames::build(sent), Buffer(9, 0xee)})), Parsed::segment);
  EXPECT_EQ(segment.flow, (Flow{sent.destination, sent.source}));
  EXPECT_EQ(std::tuple(segment.seq.value, segment.ack.value, segment.flags, segment.window),
            std::tuple(sent.seq, sent.ack, sent.flags, sent.window));
  EXPECT_EQ(segment.ecn, EcnField::congested);
  EXPECT_EQ(segment.link.size(), 22U);
  EXPECT_EQ(segment.options.mss, 700);
  EXPECT_TRUE(std::ranges::equal(segment.payload, sent.payload));
}

TEST_P(BothFamilies, ABuiltFrameEqualsTheIndependentBuildersByteForByte) {
  sent.tags = {{5}};
  sent.traffic_class = 2;
  const LinkHeader link{sent.destination_mac, sent.source_mac, {0x81, 0, 0, 5}, 1};
  const Flow flow{sent.source, sent.destination};
  Buffer room(200, 0xa5);
  FrameBuilder builder(room, link, flow,
                       {{sent.seq}, {sent.ack}, sent.flags, sent.window, EcnField::capable},
                       sent.options, sent.payload.size());
  builder.append(sent.payload);
  room.resize(builder.finish());
  EXPECT_EQ(room, frames::build(sent));
}

TEST_P(BothFamilies, EachRefusalNamesItsCause) {
  Buffer frame = frames::build(sent);
  EXPECT_EQ(parse(frames::slice(frame, 0, frame.size() - 1)), Parsed::truncated);
  frame.back() ^= 1;
  EXPECT_EQ(parse(frame), Parsed::bad_checksum);
  frame[14] ^= 0x10;
  EXPECT_EQ(parse(frame), Parsed::bad_header);
  EXPECT_EQ(parse(frames::build(sent, 17, Buffer(20))), Parsed::other_protocol);
  sent.fragment = 0x2000;
  sent.extensions = {{44, {0, 1, 0, 0, 0, 0}}};
  EXPECT_EQ(parse(frames::build(sent)), Parsed::fragment);
  sent.tags = {{1}, {2}, {3}};
  EXPECT_EQ(parse(frames::build(sent)), Parsed::other_protocol);
}

TEST_P(BothFamilies, AnIcmpErrorGivesTheQuotedFlow) {
  sent.payload = Buffer(1000);
  const frames::Envelope back = frames::answer(sent);
  ASSERT_EQ(parse(frames::build_icmp(back, v4 ? 3 : 2, v4 ? 4 : 0, 1400, sent)),
            Parsed::icmp_error);
  EXPECT_EQ(error.kind, IcmpError::Kind::too_big);
  EXPECT_EQ(error.flow, (Flow{sent.source, sent.destination}));
  EXPECT_EQ(error.seq.value, sent.seq);
  EXPECT_EQ(error.mtu, 1400U);
  parse(frames::build_icmp(back, v4 ? 3 : 1, v4 ? 3 : 4, 0, sent));
  EXPECT_EQ(error.kind, IcmpError::Kind::hard);
  EXPECT_EQ(parse(frames::build_icmp(back, v4 ? 8 : 128, 0, 0, sent)), Parsed::other_protocol);
}

INSTANTIATE_TEST_SUITE_P(Frame, BothFamilies, testing::Bool(),
                         [](const auto& family) { return family.param ? "Ipv4" : "Ipv6"; });

TEST(Frame, AMappedAddressInAnIpv6HeaderIsRefused) {
  frames::Segment sent;
  sent.source.address = frames::address("2001:db8::1");
  sent.destination.address = frames::address("192.0.2.2");
  Segment segment;
  IcmpError error;
  EXPECT_EQ(parse_frame(frames::build(sent), segment, error), Parsed::bad_header);
}

TEST(Endpoint, TextSurvivesARoundTripAndWrongTextIsRefused) {
  for (const char* text : {"192.0.2.1:443", "[2001:db8::1]:65535"}) {
    EXPECT_EQ(Endpoint::parse(text).value().to_string(), text);
  }
  for (const char* text : {"", ":", "192.0.2.1", "192.0.2.1:", "192.0.2.1:65536", "192.0.2.1:4x",
                           "2001:db8::1:443", "[2001:db8::1]", "[]:1", "192.0.2:1"}) {
    EXPECT_FALSE(Endpoint::parse(text)) << text;
  }
}

}  // namespace
}  // namespace syngate::wire
