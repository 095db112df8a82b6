// Segments that arrive together are all read before any is acknowledged (RFC 9293 3.10.7.4).
#include "sim/fixture.hpp"

namespace syngate::sim {
namespace {

class Batches : public Scripted {
 protected:
  std::string send_together(std::initializer_list<std::string_view> lines) {
    for (const auto line : lines) host.receive(frames::build(peer.segment(line)), now);
    EXPECT_TRUE(host.rings.sent.empty());
    return peer.heard();
  }
};

TEST_F(Batches, SegmentsOfOneBlockShareAnAck) {
  peer.open();
  EXPECT_EQ(send_together({". 101:201 ack 1", ". 201:301 ack 1", ". 301:401 ack 1"}),
            ". 1 ack 1 sack 101:401");
}

TEST_F(Batches, EachBlockIsFirstInOneAck) {
  peer.open();
  send_together({". 11:21 ack 1", ". 31:41 ack 1", ". 51:61 ack 1", ". 71:81 ack 1",
                 ". 91:101 ack 1", ". 111:121 ack 1"});
  std::vector<std::int64_t> firsts;
  for (const Heard& ack : std::span(peer.log).subspan(1))
    firsts.push_back(ack.line.sack.at(0).begin);
  EXPECT_EQ(firsts, (std::vector<std::int64_t>{11, 31, 51, 71, 91, 111}));
}

TEST_F(Batches, AHoleThatTheSameBatchFillsIsNotReported) {
  peer.open();
  EXPECT_EQ(send_together({". 101:201 ack 1", ". 1:101 ack 1"}), ". 1 ack 201");
}

TEST_F(Batches, EachCopyIsReported) {
  peer.open();
  peer.send(". 1:201 ack 1");
  EXPECT_EQ(send_together({". 1:101 ack 1", ". 101:201 ack 1"}),
            ". 1 ack 201 sack 1:101, . 1 ack 201 sack 101:201");
}

TEST_F(Batches, ACopyDoesNotStandInForNewsOfItsBlock) {
  peer.open();
  peer.send(". 101:201 ack 1");
  const auto before = peer.log.size();
  send_together({". 201:301 ack 1", ". 101:201 ack 1"});
  ASSERT_EQ(peer.log.size(), before + 2);
  EXPECT_EQ(peer.log.at(before).line.sack.at(0).end, 301);
}

TEST_F(Batches, WithoutSackEachSegmentGetsItsDuplicateAck) {
  peer.open(option::mss(1000));
  EXPECT_EQ(send_together({". 101:201 ack 1", ". 201:301 ack 1", ". 301:401 ack 1"}),
            ". 1 ack 1, . 1 ack 1, . 1 ack 1");
}

TEST_F(Batches, WithoutSackNoDuplicateAckLeavesForAHoleThatTheBatchFills) {
  peer.open(option::mss(1000));
  EXPECT_EQ(
      send_together({". 101:201 ack 1", ". 201:301 ack 1", ". 301:401 ack 1", ". 1:101 ack 1"}),
      ". 1 ack 401");
}

TEST_F(Batches, RefusedSegmentsShareAChallengeAlsoInTheHandshake) {
  peer.send("S 0", plain_options());
  EXPECT_EQ(send_together({". 900000 ack 1", ". 900001 ack 1"}), ". 1 ack 1");
  EXPECT_EQ(count(Counter::challenge_acks), 1U);
}

}  // namespace
}  // namespace syngate::sim
