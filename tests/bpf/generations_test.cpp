// Which generation's worker gets a frame, once a second gate has taken the first one's place.
#include <fcntl.h>

#include "rig.hpp"

namespace syngate::gate_test {
namespace {

class TwoGenerations : public testing::Test {
 protected:
  TwoGenerations() {
    for (Rig* const rig : {&old, &fresh}) rig->serve(stateless_service());
    fresh.gate.generations().set_retired({old.gate.generations().own()});
  }

  /// With a table of another size.
  static dataplane::GateSettings successor_of(Rig& rig) {
    sys::LentDescriptors lent;
    rig.gate.lend(lent);
    auto inheritance = std::make_shared<dataplane::Inheritance>();
    inheritance->generation = 1;
    inheritance->table_key = rig.gate.generations().table_key();
    for (const auto& [name, fd] : lent) {
      inheritance->descriptors[name].reset(::fcntl(fd, F_DUPFD_CLOEXEC, 0));
    }
    return {.connections = 64, .time_wait = 64, .inheritance = inheritance};
  }

  /// Sends it through `gate`, and says whose ring it reaches.
  std::string reaches(const Rig& gate, const Segment& segment) {
    Buffer frame = frames::build(segment);
    gate.send(frame);
    if (old.ring->receive({.frames = 1}, [](Bytes) {}) > 0) return "old";
    return fresh.ring->receive({.frames = 1}, [](Bytes) {}) > 0 ? "fresh" : "none";
  }
  Segment opening_ack(std::uint16_t port) {
    const Segment opening = syn(Family::v4, option::linux_syn(), port);
    return third_ack(opening, old.syn_ack(opening).seq);
  }

  Rig old{Build::tc};
  Rig fresh{Build::tc, successor_of(old)};
};

TEST_F(TwoGenerations, AFlowStaysWithItsGenerationAndSoDoesALateCopyOfItsCookie) {
  const Segment ack = opening_ack(1);
  ASSERT_TRUE(old.worker->adopt(flow_of(ack)));
  EXPECT_EQ(reaches(fresh, ack), "old");
  old.worker->linger(flow_of(ack));
  EXPECT_EQ(reaches(fresh, ack), "old");
  EXPECT_EQ(reaches(fresh, opening_ack(2)), "fresh");
}

TEST_F(TwoGenerations, WhatFollowsACookieGoesWhereItWentBeforeAnyWorkerHasTheFlow) {
  const Segment ack = opening_ack(1);
  ASSERT_EQ(reaches(old, ack), "old");
  EXPECT_EQ(reaches(fresh, ack), "old");
  fresh.gate.generations().set_retired({});
  EXPECT_EQ(reaches(fresh, ack), "fresh");
}

TEST_F(TwoGenerations, AnOutgoingFlowIsFoundOnAPortThatNoServiceHas) {
  Segment reply = third_ack(syn(), 7);
  reply.destination.port = 50'000;
  EXPECT_EQ(reaches(fresh, reply), "none");
  ASSERT_TRUE(old.worker->adopt(flow_of(reply)));
  EXPECT_EQ(reaches(fresh, reply), "old");
}

}  // namespace
}  // namespace syngate::gate_test
