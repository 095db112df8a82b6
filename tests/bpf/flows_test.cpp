// The workers' flows, and services that change.
#include <thread>

#include "rig.hpp"
#include "sys/error.hpp"

namespace syngate::gate_test {
namespace {

using engine::FlowRole;

class Flows : public testing::Test {
 protected:
  Flows() { rig.serve(stateless_service()); }
  Rig rig;
};

TEST_F(Flows, OfAnAdoptedFlowEverySegmentArrivesAndOnlyASynWithAnAdmission) {
  for (const Family family : families) {
    Segment segment = syn(family);
    ASSERT_TRUE(rig.worker->adopt(flow_of(segment)));
    for (int flags = 0; flags < 64; ++flags) {
      segment.flags = static_cast<std::uint8_t>(flags);
      const Outcome outcome = rig.run(segment);
      EXPECT_EQ(outcome.reason, "segment");
      EXPECT_EQ(outcome.admission.has_value(), (flags & 0x17) == frames::syn);
    }
    rig.worker->release(flow_of(segment));
    EXPECT_EQ(rig.run(third_ack(segment, 1)).reason, "bad_cookie");
  }
  EXPECT_EQ(rig.gate.flow_entries(), 0U);
}

TEST_F(Flows, ALingeringFlowAdmitsANewHandshake) {
  const Flow flow = flow_of(syn());
  ASSERT_TRUE(rig.worker->adopt(flow));
  rig.worker->linger(flow);
  Segment old = third_ack(syn(), 1);
  EXPECT_EQ(rig.run(old).reason, "segment");
  old.flags = frames::rst;
  EXPECT_EQ(rig.run(old).reason, "segment");
  const Segment ack = third_ack(syn(), rig.syn_ack(syn()).seq);
  EXPECT_EQ(rig.run(ack).reason, "cookie");
  ASSERT_TRUE(rig.worker->adopt(flow));
  EXPECT_EQ(rig.run(ack).reason, "segment");
  EXPECT_EQ(rig.gate.flow_entries(), 1U);
}

TEST_F(Flows, AnOutgoingFlowTakesNothingElseOnItsPort) {
  Segment reply = syn(Family::v6);
  reply.flags |= frames::ack;
  reply.destination.port = 50'000;
  Segment neighbour = reply;
  neighbour.source.port++;
  ASSERT_TRUE(rig.worker->adopt(flow_of(reply)));
  EXPECT_EQ(rig.run(reply).reason, "segment");
  EXPECT_EQ(rig.run(neighbour).reason, "not_ours");
  rig.worker->release(flow_of(reply));
  EXPECT_EQ(rig.run(reply).reason, "not_ours");
}

TEST_F(Flows, OnlyIcmpErrorsAboutAdoptedFlowsReachTheEngine) {
  for (const Family family : families) {
    const bool v4 = family == Family::v4;
    frames::Envelope router = syn(family);
    router.source.address.bytes[15] = 99;
    const Segment sent = frames::answer(syn(family));
    const Buffer too_big = frames::build_icmp(router, v4 ? 3 : 2, v4 ? 4 : 0, 1300, sent);
    const Buffer expired = frames::build_icmp(router, v4 ? 11 : 3, 0, 0, sent);
    const Buffer echo = frames::build_icmp(router, v4 ? 8 : 128, 0, 0, sent);
    EXPECT_EQ(rig.run(too_big).reason, "not_ours");
    ASSERT_TRUE(rig.worker->adopt(flow_of(syn(family))));
    EXPECT_EQ(rig.run(too_big).reason, "icmp");
    EXPECT_EQ(rig.run(expired).reason, "icmp");
    EXPECT_EQ(rig.run(echo).reason, "not_ours");
  }
}

TEST_F(Flows, WorkersSeeEachOthersFlowsAndTokens) {
  const auto other = rig.gate.worker_tables(7);
  const Flow flow = flow_of(syn());
  EXPECT_EQ(rig.worker->owner(flow), std::nullopt);
  ASSERT_TRUE(other->adopt(flow));
  EXPECT_EQ(rig.worker->owner(flow), 7);
  EXPECT_FALSE(rig.worker->adopt(flow));
  other->linger(flow);
  EXPECT_TRUE(rig.worker->adopt(flow));
  EXPECT_EQ(other->owner(flow), 0);
  other->release(flow);
  EXPECT_EQ(rig.run(syn()).reason, "segment");

  ASSERT_TRUE(other->claim_token(5));
  EXPECT_FALSE(rig.worker->claim_token(5));
  EXPECT_FALSE(other->claim_token(5));
  rig.worker->release_token(5);
  EXPECT_EQ(rig.worker->token_owner(5), 7);
  other->release_token(5);
  EXPECT_EQ(rig.worker->token_owner(5), std::nullopt);
}

TEST(FlowTable, WhenFullRefusesMoreAndLosesNone) {
  Rig rig(Build::xdp, {.connections = 128, .time_wait = 0, .handshakes = 256});
  rig.serve(stateless_service());
  std::vector<Segment> held;
  for (std::uint16_t port = 1; port <= 2560; ++port) {
    const Segment segment = third_ack(syn(Family::v4, {}, port), 1);
    if (rig.worker->adopt(flow_of(segment))) held.push_back(segment);
  }
  EXPECT_GE(held.size(), 256U);
  EXPECT_LT(held.size(), 1000U);
  EXPECT_EQ(rig.gate.flow_entries(), held.size());
  EXPECT_EQ(rig.run(syn()).reason, "syn_cookie");
  for (const Segment& segment : held) {
    EXPECT_EQ(rig.run(segment).reason, "segment");
    rig.worker->release(flow_of(segment));
  }
  EXPECT_EQ(rig.gate.flow_entries(), 0U);
}

TEST_F(Flows, AFrameThatItsSocketCannotTakeGoesThroughTheRingOrIsCounted) {
  Segment segment = third_ack(syn(), rig.syn_ack(syn()).seq);
  segment.payload.resize(1000 - 54 - sizeof(sg_admission));
  rig.gate.set_socket_limit(1000);
  EXPECT_EQ(rig.run(segment).reason, "cookie");
  segment.payload.push_back(0);
  EXPECT_EQ(rig.run(segment).reason, "no_socket");
  rig.ring = rig.gate.open_ring(0, Rig::ring_bytes);
  EXPECT_TRUE(rig.run(segment).by_ring);
  segment.payload.pop_back();
  EXPECT_FALSE(rig.run(segment).by_ring);
  rig.socket.reset();
  EXPECT_TRUE(rig.run(segment).by_ring);
}

TEST_F(Flows, AFrameOfSeveralBuffersIsAnsweredAndDelivered) {
  Segment request = syn();
  request.payload.resize(8000);
  const Outcome answered = rig.run(request);
  EXPECT_EQ(answered.frame.size(), 74U);
  Segment data = third_ack(request, answered.reply().seq);
  data.payload = request.payload;
  EXPECT_EQ(rig.run(data).reason, "cookie");
}

TEST_F(Flows, OutliveTheirService) {
  ASSERT_TRUE(rig.worker->adopt(flow_of(syn())));
  rig.gate.remove_service(web);
  EXPECT_EQ(rig.run(third_ack(syn(), 1)).reason, "segment");
  EXPECT_EQ(rig.run(syn(Family::v6)).reason, "not_ours");
}

class ServiceChanges : public Flows {};

TEST_F(ServiceChanges, ARefusedSetChangesNothing) {
  auto too_many = calm_service();
  too_many.fastopen_pending = SG_MAX_PENDING + 1;
  EXPECT_THROW(rig.gate.set_services({{1, calm_service()}, {2, calm_service()}}), sys::Error);
  EXPECT_THROW(rig.gate.set_services({{SG_MAX_SERVICES, calm_service()}}), sys::Error);
  EXPECT_THROW(rig.serve(too_many), sys::Error);
  EXPECT_THROW(rig.gate.set_pending_limit(1, 5), sys::Error);
  EXPECT_THROW(rig.gate.set_vlans(dataplane::Vlans{4095}), sys::Error);
  EXPECT_EQ(rig.run(syn()).reason, "syn_cookie");
}

TEST_F(ServiceChanges, FollowTheInterfacesAddresses) {
  Segment moved = syn();
  moved.destination.address = frames::address("198.18.0.3");
  rig.gate.set_host({.addresses = {moved.destination.address}});
  EXPECT_EQ(rig.run(moved).reason, "syn_cookie");
  EXPECT_EQ(rig.run(syn()).reason, "not_ours");
}

TEST_F(ServiceChanges, EachOfTheMostServicesIsFound) {
  const auto endpoint_of = [](dataplane::ServiceId id) {
    Endpoint endpoint{frames::address(id % 2 ? "10.0.0.0" : "fd00::"), web_port};
    std::ranges::copy(frames::number(id, 2), endpoint.address.bytes.end() - 2);
    return endpoint;
  };
  dataplane::Services services;
  for (dataplane::ServiceId id = 0; id < SG_MAX_SERVICES; ++id) {
    (services[id] = calm_service()).listen = {{endpoint_of(id).address, web_port}};
  }
  rig.gate.set_services(services);
  for (const auto& [id, service] : services) {
    Segment request = syn(id % 2 ? Family::v4 : Family::v6, {});
    request.destination = endpoint_of(id);
    rig.watched = {id};
    EXPECT_EQ(rig.run(request).admission.value().service, id);
  }
}

TEST_F(ServiceChanges, AServiceThatStaysMissesNoFrame) {
  std::jthread reloader([&](const std::stop_token& stop) {
    auto service = stateless_service();
    for (unsigned turn = 0; !stop.stop_requested(); ++turn) {
      service.listen = {{turn % 2 ? std::optional(syn().destination.address) : std::nullopt, 443}};
      service.allow = {{syn().source.address, 104 + turn % 24}};
      rig.serve(service);
      std::this_thread::sleep_for(200us);
    }
  });
  const Buffer request = frames::build(syn());
  for (int i = 0; i < 20'000; ++i) {
    Buffer frame = request;
    rig.send(frame);
  }
  EXPECT_EQ(rig.gate.counters(web).reasons[SG_REASON_SYN_COOKIE], 20'000U);
}

TEST_F(Flows, ALiveFlowsSynCanOpenTheNextOnlyWhereANewOneCould) {
  auto service = stateless_service();
  service.half_open_threshold = 10;
  rig.serve(service);
  const Segment request = syn(Family::v4, option::mp_capable());
  ASSERT_TRUE(rig.worker->adopt(flow_of(request)));
  const sg_admission admission = rig.run(request).admission.value();
  EXPECT_EQ(admission.kind, SG_ADMIT_SYN);
  EXPECT_EQ(admission.irs, request.seq);
  EXPECT_EQ(admission.flags, SG_ADMIT_F_MPTCP);
  EXPECT_FALSE(rig.run(syn(Family::v4, option::mp_join(7))).admission);

  rig.worker->set_half_open(web, 11);
  EXPECT_FALSE(rig.run(request).admission);
  rig.worker->set_half_open(web, 0);
  service.deny = {{request.source.address}};
  rig.serve(service);
  EXPECT_FALSE(rig.run(request).admission);
}

}  // namespace
}  // namespace syngate::gate_test
