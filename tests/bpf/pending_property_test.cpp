// Properties of the pending limit over generated Fast Open handshakes.
#include "rig.hpp"

#include <map>

#include "choices.hpp"
#include "net/wait.hpp"

namespace syngate::gate_test {
namespace {

// Any segments of a few flows' Fast Open handshakes.
class Steps {
 public:
  explicit Steps(Rig& rig) : rig_(rig) {}

  Segment send_any(std::uint16_t first_port, unsigned ports) {
    Segment segment = fastopen_syn(first_port + below<std::uint16_t>(ports));
    segment.seq += below(2) << 20;
    std::uint32_t& iss = chosen_[{segment.source.port, segment.seq}];
    if (one_in(2)) {
      segment = third_ack(segment, one_in(4) ? below(1ULL << 32) : iss);
      if (one_in(4)) segment.flags = frames::rst;
    }
    const auto admission = rig_.run(segment).admission;
    if (admission && admission->kind == SG_ADMIT_FASTOPEN) iss = admission->iss;
    return segment;
  }
  /// What the gate last chose for this SYN.
  std::uint32_t iss_of(const Segment& syn) { return chosen_[{syn.source.port, syn.seq}]; }

 private:
  Rig& rig_;
  std::map<std::pair<std::uint16_t, std::uint32_t>, std::uint32_t> chosen_;
};

// The table of docs/internals/gate.md, for a time in which nothing expires.
struct SlotModel {
  struct Request {
    Segment syn;
    bool pending = true;
  };

  void take(const Segment& segment, Steps& steps) {
    const auto known = requests.find(segment.source.port);
    if (segment.flags == frames::syn) {
      if ((known != requests.end() && known->second.syn.seq == segment.seq) || slots == limit)
        return;
      requests.insert_or_assign(segment.source.port, Request{segment});
      ++slots;
    } else if (known != requests.end() && known->second.pending) {
      auto& [request, pending] = known->second;
      const bool reset = segment.flags == frames::rst;
      pending = reset ? segment.seq - request.seq > 1 + request.payload.size()
                      : segment.ack - steps.iss_of(request) - 1 > 4380 + 1;
      slots -= !reset && !pending;
    }
  }

  std::map<std::uint16_t, Request> requests;
  std::uint32_t slots = 0;
  std::uint32_t limit = 0;
};

TEST(Property, EachSegmentTakesOrFreesExactlyTheSlotThatItShould) {
  Rig rig;
  auto service = stateless_service();
  service.options.fastopen_timeout = 5min;
  rig.serve(service);
  SlotModel model;
  dataplane::ServiceId id = web;
  std::uint64_t completed = 0;
  std::uint16_t port = 0;
  EXPECT_TRUE(rc::check([&] {
    // One source may fill a limit of 16 at most, so a new service then takes the full one's place.
    if (model.slots + 2 > 16) {
      completed += rig.gate.counters(id).events[SG_EVENT_FASTOPEN_COMPLETED];
      rig.gate.set_services({{++id, service}});
      rig.watched.back() = id;
      model = {};
    }
    rig.set_keys(1);
    rig.gate.set_pending_limit(id, model.limit = model.slots + 2);
    port += 3;
    Steps steps(rig);
    for (unsigned left = below(16); left > 0; --left) {
      model.take(steps.send_any(port, 3), steps);
      RC_ASSERT(rig.gate.state(id).pending == model.slots);
    }
  }));
  EXPECT_GT(completed, 100U);
}

TEST(Property, PendingSlotsStayWithinTheLimitAndReturnToZero) {
  Rig rig;
  auto service = stateless_service();
  service.fastopen_pending = 5;
  Steps steps(rig);
  EXPECT_TRUE(rc::check([&] {
    service.options.fastopen_timeout = std::chrono::milliseconds(1 + below(40));
    rig.serve(service);
    rig.set_keys(1);
    for (unsigned left = below(12); left > 0; --left) {
      steps.send_any(0, 12);
      RC_ASSERT(rig.pending() <= service.fastopen_pending);
    }
  }));
  const auto counted = rig.gate.counters(web);
  for (const sg_event event : {SG_EVENT_FASTOPEN_COMPLETED, SG_EVENT_FASTOPEN_OVER_LIMIT}) {
    EXPECT_GT(counted.events[event], 0U) << dataplane::events[event].name;
  }
  EXPECT_TRUE(net::eventually([&] { return rig.pending() == 0; }));
}

}  // namespace
}  // namespace syngate::gate_test
