// The server's handshake, stateful and stateless (draft-paasch-mptcp-syncookies section 3).
#include "multipath_peer.hpp"

namespace syngate::sim {
namespace {

class MptcpOpening : public MultipathScript, public testing::WithParamInterface<bool> {
 protected:
  MptcpOpening() { host.gate.stateless = GetParam(); }

  void shake_hands_but_lose_the_third_ack() {
    ASSERT_EQ(mp.send(peer, "S 0", mp.offer()), "S. 0 ack 1 key");
    pass(peer.rtt);
  }
  void send_fastopen_syn() {
    options.fastopen = true;
    listen(options);
    mp.syn_bytes = 20;
    const auto cookie =
        host.gate.fastopen_cookie(peer.envelope.source.address, peer.envelope.destination.address);
    ASSERT_EQ(mp.send(peer, "S 0:20", join({mp.offer(), option::fastopen(cookie)})),
              "S. 0 ack 21 key");
    ASSERT_EQ(read(), pattern(20));
  }
};

INSTANTIATE_TEST_SUITE_P(, MptcpOpening, testing::Bool(),
                         [](const auto& mode) { return mode.param ? "Stateless" : "Stateful"; });

TEST_P(MptcpOpening, TheClientsKeyGetsADataAckAtOnce) {
  shake_hands_but_lose_the_third_ack();
  EXPECT_EQ(mp.send(peer, ". 1 ack 1", mp.keys()), ". 1 ack 1 dack 1");
  EXPECT_TRUE(stream().facts().mptcp);
  EXPECT_EQ(stream().facts().stateless, GetParam());
}

TEST_P(MptcpOpening, TheFirstDataOpensItWhenTheThirdAckIsLost) {
  shake_hands_but_lose_the_third_ack();
  EXPECT_EQ(mp.send(peer, ". 1:101 ack 1", mp.keys(100)), ". 1 ack 101 dack 101");
  EXPECT_EQ(read(), pattern(100));
  mp.send(peer, ". 1 ack 1", mp.keys());  // It was only late.
  mp.join(second, 1);
  EXPECT_EQ(stream().facts().subflows, 2);
}

TEST_P(MptcpOpening, TheFirstDataMayCarryAChecksum) {
  mp.checksums = true;
  mp.send(peer, "S 0", mp.offer());
  EXPECT_EQ(mp.send(peer, ". 1:102 ack 1", mp.keys(101)), ". 1 ack 102 dack 102");
  EXPECT_EQ(read(), pattern(101));
  write(7);
  EXPECT_EQ(mp.heard(peer), ". 1:8 ack 102 dack 102 map 1@1+7 sum");
}

TEST_P(MptcpOpening, ASecondSegmentGetsTheInferredDataAckAndTheFirstCompletesTheState) {
  shake_hands_but_lose_the_third_ack();
  EXPECT_EQ(mp.send_data(peer, ". 101:201 ack 1", 101), ". 1 ack 1 sack 101:201 dack 1");
  EXPECT_EQ(read(), "");
  EXPECT_EQ(mp.send(peer, ". 1:101 ack 1", mp.keys(100)), ". 1 ack 201 dack 201");
  EXPECT_EQ(read(), pattern(200));
  mp.join(second, 1);
  EXPECT_EQ(count(Counter::mptcp_inferred), 1);
  EXPECT_EQ(count(Counter::mptcp_keyless), 0);
}

TEST_P(MptcpOpening, WithoutTheKeyItGoesOnAsMptcpAndRefusesJoins) {
  shake_hands_but_lose_the_third_ack();
  mp.send_data(peer, ". 101:201 ack 1", 101);
  EXPECT_EQ(mp.send_data(peer, ". 1:101 ack 1", 1), ". 1 ack 201 dack 201");
  EXPECT_EQ(read(), pattern(200));
  write(10);
  EXPECT_EQ(mp.heard(peer), ". 1:11 ack 201 dack 201 map 1@1+10");
  EXPECT_EQ(mp.send(second, "S 0", mp.join_syn(1)).substr(0, 2), "R.");
  EXPECT_TRUE(stream().facts().mptcp);
  EXPECT_EQ(count(Counter::mptcp_keyless), 1);
}

TEST_P(MptcpOpening, FourBytesOfADataSequenceNumberAreEnoughToInferFrom) {
  mp.wide = false;
  shake_hands_but_lose_the_third_ack();
  EXPECT_EQ(mp.send_data(peer, ". 101:201 ack 1", 101), ". 1 ack 1 sack 101:201 dack 1");
  EXPECT_EQ(mp.send(peer, ". 1:101 ack 1", mp.keys(100)), ". 1 ack 201 dack 201");
  EXPECT_EQ(read(), pattern(200));
}

TEST_P(MptcpOpening, AKeyThatContradictsTheInferenceResetsTheConnection) {
  shake_hands_but_lose_the_third_ack();
  mp.send_data(peer, ". 101:201 ack 1", 101);
  ++mp.key;
  EXPECT_EQ(mp.send(peer, ". 1:101 ack 1", mp.keys(100)).substr(0, 2), "R.");
  EXPECT_EQ(read(), "");
  EXPECT_EQ(stream().error(), StreamError::protocol);
}

TEST_P(MptcpOpening, SegmentsWaitingForTheFirstAreBounded) {
  shake_hands_but_lose_the_third_ack();
  for (int place = 3; place < 20'000; place += 2) {
    const auto range = std::to_string(place) + ":" + std::to_string(place + 1);
    peer.send(". " + range + " ack 1",
              option::dss(1000 + static_cast<unsigned>(place), static_cast<unsigned>(place), 1));
  }
  EXPECT_GT(count(Counter::drop_out_of_order_limit), 9000);
  EXPECT_LE(host.usage().buffer_bytes, 65'536);
}

TEST_P(MptcpOpening, AServerKeyThatWeDidNotMakeIsNeverAccepted) {
  shake_hands_but_lose_the_third_ack();
  mp.host_key ^= 1;
  EXPECT_EQ(mp.send(peer, ". 1:101 ack 1", mp.keys(100)), "");
  EXPECT_TRUE(streams.empty());
  mp.host_key ^= 1;
  EXPECT_EQ(mp.send(peer, ". 1:101 ack 1", mp.keys(100)), ". 1 ack 101 dack 101");
}

TEST_P(MptcpOpening, ATokenCollisionFallsBackToTcp) {
  host.gate.mptcp_key = 42;
  mp.open(second);
  mp.send(peer, "S 0", mp.offer());
  mp.send(peer, ". 1:101 ack 1", GetParam() ? mp.keys(100) : Buffer{});
  EXPECT_EQ(mp.wait(peer, 50ms), ". 1 ack 101");
  EXPECT_EQ(read(), pattern(100));
  EXPECT_FALSE(stream().facts().mptcp);
  EXPECT_EQ(count(Counter::mptcp_token_collisions), 1);
}

TEST_P(MptcpOpening, StrippedOptionsLeavePlainTcp) {
  shake_hands_but_lose_the_third_ack();
  mp.send(peer, ". 1:101 ack 1");
  write(10);
  EXPECT_EQ(mp.heard(peer), ". 1:11 ack 101");
  EXPECT_EQ(read(), pattern(100));
  EXPECT_FALSE(stream().facts().mptcp);
}

TEST_P(MptcpOpening, CoalescedSegmentsWithOnlyTheFirstOptionFallBack) {
  shake_hands_but_lose_the_third_ack();
  EXPECT_EQ(mp.send(peer, ". 1:201 ack 1", mp.keys(100)), ". 1 ack 201");
  EXPECT_EQ(read(), pattern(200));
  EXPECT_EQ(count(Counter::mptcp_fallback), 1);
}

TEST_P(MptcpOpening, CoalescedSegmentsWithOnlyTheSecondOptionNeverGiveWrongBytes) {
  shake_hands_but_lose_the_third_ack();
  mp.send(peer, ". 1:201 ack 1", mp.map(101, 101, 100));
  // A cookie may fail, since the mapping points to another start.
  if (!GetParam() || !streams.empty()) EXPECT_EQ(read(), pattern(200));
  EXPECT_EQ(count(Counter::mptcp_fallback), streams.size());
}

TEST_P(MptcpOpening, ASplitSegmentWithItsOptionCopiedStaysMptcp) {
  mp.checksums = true;
  mp.send(peer, "S 0", mp.offer());
  EXPECT_EQ(mp.send(peer, ". 1:52 ack 1", mp.keys(150)), ". 1 ack 52 dack 1");
  EXPECT_EQ(read(), "");  // The checksum covers both halves.
  EXPECT_EQ(mp.send(peer, ". 52:151 ack 1", mp.keys(150)), ". 1 ack 151 dack 151");
  EXPECT_EQ(read(), pattern(150));
}

TEST_P(MptcpOpening, AChangedPayloadFailsItsChecksumAndGoesOnAsTcp) {
  mp.checksums = true;
  mp.send(peer, "S 0", mp.offer());
  auto segment = peer.segment(". 1:101 ack 1", mp.keys(100));
  segment.payload[5] ^= 0x20;
  EXPECT_EQ(mp.send(peer, segment), ". 1 ack 101");
  EXPECT_EQ(frames::text(read()), segment.payload);
  EXPECT_EQ(count(Counter::mptcp_bad_checksum), 1);
}

TEST_P(MptcpOpening, TheServerMaySpeakFirst) {
  mp.open(peer);
  write(30);
  EXPECT_EQ(mp.heard(peer), ". 1:31 ack 1 dack 1 map 1@1+30");
  mp.send(peer, ". 1 ack 31", mp.dack(31));
  mp.send_data(peer, ". 1:11 ack 31", 1);
  EXPECT_EQ(read(), pattern(10));
  EXPECT_EQ(stream().unacknowledged(), 0);
}

TEST_P(MptcpOpening, AServerThatSpeaksFirstNeedsTheThirdAck) {
  shake_hands_but_lose_the_third_ack();
  EXPECT_EQ(mp.wait(peer, 1s), GetParam() ? "" : "S. 0 ack 1 key");
  EXPECT_TRUE(streams.empty());
  mp.send(peer, ". 1 ack 1", mp.keys());
  write(30);
  EXPECT_EQ(mp.heard(peer), ". 1:31 ack 1 dack 1 map 1@1+30");
}

TEST_P(MptcpOpening, ADataFinFollowsTheFirstData) {
  shake_hands_but_lose_the_third_ack();
  mp.send(peer, ". 1:101 ack 1", mp.keys(100));
  EXPECT_EQ(mp.send(peer, ". 101 ack 1", mp.data_fin(101)), ". 1 ack 101 dack 102");
  EXPECT_EQ(read(), pattern(100));
  EXPECT_TRUE(stream().at_end());
}

TEST_P(MptcpOpening, AFastOpenReplyWaitsForTheKeyAndSynDataLiesOutsideTheDataSequence) {
  send_fastopen_syn();
  write(30);
  EXPECT_EQ(mp.heard(peer), "");
  EXPECT_EQ(mp.send(peer, ". 21 ack 1", mp.keys()), ". 1:31 ack 21 dack 1 map 1@1+30");
  mp.send_data(peer, ". 21:31 ack 1", 1);
  EXPECT_EQ(read(), pattern(10, 20));
  EXPECT_TRUE(stream().facts().mptcp);
}

TEST_P(MptcpOpening, AnEarlyReplyHasAMappingAndNoDataAck) {
  options.mptcp.early_reply = true;
  send_fastopen_syn();
  write(30);
  EXPECT_EQ(mp.heard(peer), ". 1:31 ack 21 map 1@1+30");
  mp.wide = false;
  EXPECT_EQ(mp.send(peer, ". 21 ack 31", join({mp.keys(), mp.dack(31)})), ". 31 ack 21 dack 1");
  EXPECT_EQ(stream().unacknowledged(), 0);
}

TEST_P(MptcpOpening, AfterAnEarlyReplyADataFinThatOvertakesTheKeyWaitsForIt) {
  options.mptcp.early_reply = true;
  send_fastopen_syn();
  write(30);
  mp.heard(peer);
  mp.send(peer, ". 21 ack 1", mp.data_fin(1));
  EXPECT_FALSE(stream().at_end());
  mp.send(peer, ". 21 ack 1", mp.keys());
  mp.send(peer, ". 21 ack 1", mp.data_fin(1));
  EXPECT_TRUE(stream().facts().mptcp);
  EXPECT_TRUE(stream().at_end());
}

TEST_P(MptcpOpening, AnEarlyReplyStaysWithinTheWindowOfRfc3390) {
  options.mptcp.early_reply = true;
  send_fastopen_syn();
  write(20'000);
  pass(1min);
  std::size_t total = 0;
  for (const Heard& one : peer.log) total += one.payload.size();
  EXPECT_GT(total, 1000U);
  EXPECT_LE(total, 4380U);
}

TEST_P(MptcpOpening, AFastOpenReplyGoesAsTcpWhenTheThirdAckHasNoKey) {
  send_fastopen_syn();
  write(30);
  EXPECT_EQ(mp.send(peer, ". 21:31 ack 1"), ". 1:31 ack 31");
  EXPECT_EQ(read(), pattern(10, 20));
}

// Linux sends no key once it has had to repeat a SYN whose data was taken.
TEST_P(MptcpOpening, AFastOpenReplyGoesAsTcpWhenTheThirdAckHasOnlyADataAck) {
  send_fastopen_syn();
  write(30);
  EXPECT_EQ(mp.send(peer, ". 21 ack 1", mp.dack(1)), ". 1:31 ack 21");
}

TEST_P(MptcpOpening, ADataAckThatOvertakesTheFirstDataLeavesItMptcp) {
  send_fastopen_syn();
  mp.send(peer, ". 31 ack 1", mp.dack(1));
  mp.send(peer, ". 21:31 ack 1", mp.keys(10));
  EXPECT_EQ(read(), pattern(10, 20));
  EXPECT_TRUE(stream().facts().mptcp);
}

// Linux sends such data again with no mapping, and counts its mappings from the byte behind it.
TEST_P(MptcpOpening, RefusedFastOpenDataFallsBackAlsoWithADataFinOnIt) {
  shake_hands_but_lose_the_third_ack();
  mp.send(peer, ". 1:21 ack 1", mp.data_fin(1));
  ASSERT_EQ(streams.size(), 1);
  EXPECT_EQ(read(), pattern(20));
  EXPECT_FALSE(stream().at_end());
  EXPECT_FALSE(stream().facts().mptcp);
}

TEST_P(MptcpOpening, ADataFinAheadOfAllDataDoesNotEndTheStream) {
  shake_hands_but_lose_the_third_ack();
  EXPECT_EQ(mp.send(peer, ". 1 ack 1", mp.data_fin(101)), ". 1 ack 1");
  EXPECT_FALSE(stream().at_end());
  mp.send(peer, ". 1:101 ack 1", mp.map(1, 1, 100));
  EXPECT_EQ(read(), pattern(100));
}

TEST_P(MptcpOpening, ADataFinThatLeavesOutRefusedFastOpenDataDoesNotEndTheStream) {
  shake_hands_but_lose_the_third_ack();
  mp.send(peer, ". 1:101 ack 1", mp.dack(1));
  mp.send(peer, ". 101:201 ack 1", mp.keys(100));
  mp.send(peer, ". 201 ack 1", mp.data_fin(201));
  EXPECT_EQ(read(), pattern(200));
  EXPECT_FALSE(stream().at_end());
  mp.send(peer, "F. 201:301 ack 1");
  EXPECT_EQ(read(), pattern(100, 200));
  EXPECT_TRUE(stream().at_end());
}

TEST_P(MptcpOpening, AKeyThatOvertakesRefusedFastOpenDataAllowsNoJoin) {
  shake_hands_but_lose_the_third_ack();
  mp.send(peer, ". 21:121 ack 1", mp.keys(100));
  EXPECT_EQ(mp.send(second, "S 0", mp.join_syn(1)).find("join"), std::string::npos);
  mp.send(peer, ". 1:21 ack 1", mp.dack(1));
  mp.send(peer, ". 21:121 ack 1", mp.keys(100));
  EXPECT_EQ(read(), pattern(120));
}

TEST_P(MptcpOpening, AMappingThatOvertakesRefusedFastOpenDataCutsNothingOff) {
  shake_hands_but_lose_the_third_ack();
  EXPECT_EQ(mp.send(peer, ". 21:121 ack 1", mp.map(1, 1, 101, true)), "");
  mp.send(peer, ". 1:21 ack 1", mp.dack(1));
  mp.send(peer, ". 21:121 ack 1", mp.map(1, 1, 101, true));
  EXPECT_EQ(read(), pattern(120));
  EXPECT_FALSE(stream().at_end());
}

TEST_P(MptcpOpening, AMappingAfterTheThirdAckCutsOffNoRefusedFastOpenData) {
  mp.open(peer);
  mp.send(peer, ". 21:121 ack 1", mp.map(1, 1, 101, true));
  mp.send(peer, ". 1:21 ack 1", mp.dack(1));
  EXPECT_EQ(read(), pattern(120));
  EXPECT_FALSE(stream().at_end());
}

TEST_P(MptcpOpening, AfterAnEarlyFallbackOnlyOurFirstSegmentAcknowledgesEverything) {
  shake_hands_but_lose_the_third_ack();
  mp.send(peer, ". 1:21 ack 1", mp.dack(1));
  write(500);
  EXPECT_EQ(mp.heard(peer), ". 1:501 ack 21");
  write(100);
  EXPECT_EQ(mp.heard(peer), ". 501:601 ack 20");
  EXPECT_EQ(mp.send(peer, ". 21 ack 601"), ". 601 ack 21");
}

TEST_P(MptcpOpening, DataThatIsSentAgainAfterAnEarlyFallbackIsNotDeliveredTwice) {
  shake_hands_but_lose_the_third_ack();
  mp.send(peer, ". 1:21 ack 1", mp.dack(1));
  mp.send(peer, ". 21:121 ack 1", mp.keys(100));
  mp.send(peer, ". 121:221 ack 1", mp.map(1, 101, 100));
  EXPECT_EQ(read(), pattern(120));
  EXPECT_EQ(stream().error(), StreamError::protocol);
}

TEST_P(MptcpOpening, AClientThatHasFallenBackSaysSoInPlaceOfItsKey) {
  shake_hands_but_lose_the_third_ack();
  mp.send(peer, ". 1 ack 1", join({mp.fail(1), mp.dack(1)}));
  write(10);
  EXPECT_EQ(mp.heard(peer), ". 1:11 ack 1");
}

TEST_P(MptcpOpening, VersionZeroFlagBOrNoKnownHashGivePlainTcp) {
  std::uint16_t port = 50'001;
  for (const auto& offer : {option::raw(30, join({{0x00, 0x01}, frames::number(7, 8)})),
                            option::mp_capable(1, 0x41), option::mp_capable(1, 0x02)}) {
    Peer& client = add_peer("198.51.100.7", port++);
    EXPECT_EQ(mp.send(client, "S 0", MultipathPeer::syn_with(offer)), "S. 0 ack 1");
    client.send(". 1:11 ack 1");
    EXPECT_EQ(read(), pattern(10));
    EXPECT_FALSE(stream().facts().mptcp);
  }
  EXPECT_EQ(streams.size(), 3);
}

}  // namespace
}  // namespace syngate::sim
