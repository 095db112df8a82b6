// TIME-WAIT and its reuse (RFC 9293 3.6.1, RFC 6191, 1337), and segments of no connection.

#include "sim/fixture.hpp"

namespace syngate::sim {
namespace {

class TimeWait : public Scripted {
 protected:
  /// Leaves a record that expects sequence number 102.
  void close(const Buffer& options = plain_options()) {
    peer.open(options);
    stream().shutdown();
    peer.heard();
    EXPECT_EQ(peer.send("F. 1:101 ack 2"), ". 2 ack 102");
    streams.clear();
    pass(1s);
  }
  /// Whether a SYN at `seq` of the old connection's numbers starts a new one.
  bool reopens(std::int64_t seq, const Buffer& options = plain_options()) {
    return peer.send("S " + std::to_string(seq), options).starts_with("S.");
  }
};

class NoConnection : public Scripted {
 protected:
  NoConnection() : Scripted({.limits = {.resets_per_second = 100}}) {}
};

TEST_F(TimeWait, ItHoldsNoConnectionAndEndsAfterAMinute) {
  close();
  EXPECT_EQ(host.usage().connections, 0U);
  EXPECT_TRUE(host.tables.flows.begin()->second.lingering);
  pass(58s);
  EXPECT_EQ(host.usage().time_wait, 1U);
  pass(3s);
  EXPECT_EQ(host.leftovers(), "");
}

TEST_F(TimeWait, ARepeatedFinIsAcknowledgedAndStartsTheWaitAgain) {
  close(stamped_options());
  pass(40s);
  EXPECT_EQ(peer.send("F. 101 ack 2"), ". 2 ack 102");
  EXPECT_GT(peer.last().timestamp() - peer.log[0].timestamp(), 40'000U);
  pass(40s);
  EXPECT_EQ(host.usage().time_wait, 1U);
}

TEST_F(TimeWait, AResetDoesNotEndItEarly) {
  close();
  EXPECT_EQ(peer.send("R 102"), "");
  EXPECT_EQ(host.usage().time_wait, 1U);
}

TEST_F(TimeWait, AClientWhoseSynWasRefusedClearsItWithItsReset) {
  close();
  EXPECT_EQ(peer.send("S 50"), ". 2 ack 102");
  EXPECT_EQ(peer.send("R 102"), "");
  EXPECT_EQ(count(Counter::drop_no_flow), 0U);
  EXPECT_TRUE(reopens(50));
}

TEST_F(TimeWait, ADuplicateAckIsNotAnswered) {
  close();
  EXPECT_EQ(peer.send(". 102 ack 2"), "");
}

TEST_F(TimeWait, OnlyASynBeyondTheOldSequenceNumbersReopens) {
  close();
  EXPECT_FALSE(reopens(0));
  EXPECT_FALSE(reopens(50));
  EXPECT_TRUE(reopens(5000));
  peer.send(". 5001 ack 1");
  EXPECT_TRUE(stream().connected());
  EXPECT_EQ(count(Counter::time_wait_reused), 1U);
  EXPECT_EQ(host.usage().time_wait, 0U);
  pass(5min);
  EXPECT_EQ(host.tables.flows.size(), 1U) << "the old record's end must not release the flow";
}

TEST_F(TimeWait, AReopenedFlowStartsBeyondTheOldNumbersEvenIfTheyOutranTheClock) {
  peer.rtt = 10us;
  peer.open();
  std::int64_t sent = 1;
  while (sent < 1'000'000) {
    sent += static_cast<std::int64_t>(write(10'000));
    peer.send(". 1 ack " + std::to_string(sent));
  }
  const std::uint32_t old_end = peer.log.at(0).seq + static_cast<std::uint32_t>(sent + 1);
  stream().shutdown();
  peer.heard();
  peer.send("F. 1 ack " + std::to_string(sent + 1));
  ASSERT_TRUE(reopens(5000));
  EXPECT_GT(static_cast<std::int32_t>(peer.last().seq - old_end), 0);
}

TEST_F(TimeWait, WithTimestampsOnlyASynWithANewerOneReopens) {
  close(stamped_options());
  EXPECT_FALSE(reopens(5000, option::linux_syn(1460, 900)));
  EXPECT_TRUE(reopens(-5000, option::linux_syn(1460, peer.clock())));
}

TEST_F(TimeWait, ANewCookieReopensAndTheOldOneDoesNot) {
  host.gate.stateless = true;
  close();
  peer.send(". 1 ack 1");
  EXPECT_TRUE(streams.empty());
  peer.iss += 100'000;
  peer.open();
  EXPECT_TRUE(stream().connected());
}

TEST_F(TimeWait, AClientKeepsItsPortUntilTheEnd) {
  connect(peer).shutdown();
  peer.answer();
  peer.send("F. 1 ack 2");
  streams.clear();
  pass(50s);
  EXPECT_EQ(host.network.leased.size(), 1U);
  EXPECT_EQ(peer.send("F. 1 ack 2"), ". 2 ack 2");
}

TEST_F(NoConnection, ALostResetIsRepeatedEvenWhileStateless) {
  host.gate.stateless = true;
  peer.open();
  peer.send(". 1:101 ack 1");
  stream().abort();
  EXPECT_EQ(peer.heard(), "R. 1 ack 101");
  pass(30s);
  EXPECT_EQ(peer.send(". 101:201 ack 1"), "R 1");

  for (int attempt = 0; attempt < 20; ++attempt) {
    peer.iss += 100'000;
    peer.send("S 0", plain_options());
    EXPECT_EQ(peer.send(". 101:201 ack 1"), "") << "a new connection's first segments were lost";
  }
  peer.send(". 1:101 ack 1");
  EXPECT_EQ(read(), pattern(100));
}

TEST_F(NoConnection, ASegmentHalfTheSequenceSpaceAwayIsNotTheOldConnections) {
  peer.open();
  stream().abort();
  peer.heard();
  peer.iss += 1U << 31;
  EXPECT_EQ(peer.send(". 1 ack 1"), "");
}

TEST_F(NoConnection, AStrayAckGetsAResetAtItsAcknowledgement) {
  EXPECT_EQ(peer.send(". 1:11 ack 500"), "R 500");
  EXPECT_EQ(peer.send("S. 0 ack 700"), "R 700");
  EXPECT_EQ(host.leftovers(), "");
}

TEST_F(NoConnection, AStrayResetIsNotAnswered) {
  const Frame reset = frames::build(peer.segment("R. 1 ack 1"));
  host.engine().receive(admitted({.kind = SG_ADMIT_STRAY}, reset), now);
  EXPECT_EQ(peer.heard(), "");
}

TEST_F(NoConnection, ASegmentThatTheGateDidNotAdmitIsDroppedSilently) {
  host.engine().receive(frames::build(peer.segment(". 1:11 ack 500")), now);
  host.engine().receive(frames::build(peer.segment("S 0")), now);
  EXPECT_EQ(peer.heard(), "");
  EXPECT_EQ(count(Counter::drop_no_flow), 2U);
}

TEST_F(NoConnection, ResetsAreRateLimited) {
  for (int i = 0; i < 1000; ++i) peer.send(". 1 ack 500");
  EXPECT_EQ(peer.log.size(), 100U);
  EXPECT_EQ(count(Counter::resets_limited), 900U);
  pass(1s);
  EXPECT_EQ(peer.send(". 1 ack 500"), "R 500");
}

}  // namespace
}  // namespace syngate::sim
