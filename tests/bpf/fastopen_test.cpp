// Fast Open cookies.
#include <thread>

#include "rig.hpp"

namespace syngate::gate_test {
namespace {

using testing::ElementsAre;
using testing::IsEmpty;
using enum option::Kind;

SYNGATE_ON_BOTH_BUILDS(FastOpenCookie);

TEST_P(FastOpenCookie, IsOffByDefault) {
  auto service = calm_service();
  service.always_stateless = true;
  rig.serve(service);
  EXPECT_EQ(rig.syn_ack(syn(Family::v4, option::fastopen())).option(kind_fastopen), std::nullopt);
  EXPECT_EQ(rig.syn_ack(fastopen_syn()).ack, syn().seq + 1);
}

TEST_P(FastOpenCookie, EqualsLinuxsAndIsAnsweredInKind) {
  rig.serve(stateless_service());
  for (const Family family : families) {
    const Segment plain = rig.syn_ack(syn(family, join({option::linux_syn(), option::fastopen()})));
    EXPECT_EQ(plain.option(kind_fastopen), linux_cookie(family));
    EXPECT_EQ(plain.option(kind_experiment), std::nullopt);
    const Segment old = rig.syn_ack(syn(family, option::experimental_fastopen()));
    EXPECT_EQ(old.option(kind_experiment), join({{0xf9, 0x89}, linux_cookie(family)}));
    EXPECT_EQ(old.option(kind_fastopen), std::nullopt);
    EXPECT_EQ(rig.syn_ack(syn(family)).option(kind_fastopen), std::nullopt);
  }
}

TEST_P(FastOpenCookie, IsReadAtAnyAlignmentAndInBothKinds) {
  rig.serve(stateless_service());
  std::uint16_t port = 1;
  for (const Buffer& cookie :
       {option::fastopen(linux_cookie()), option::experimental_fastopen(linux_cookie())}) {
    for (std::size_t padding = 0; padding <= 8; ++padding) {
      Segment request = fastopen_syn(port++);
      request.options = join({option::freebsd_syn(), option::nop(padding), cookie});
      const Outcome outcome = rig.run(request);
      EXPECT_EQ(outcome.reason, "fastopen");
      EXPECT_THAT(outcome.events, IsEmpty());
    }
  }
}

TEST_P(FastOpenCookie, OfAnInvalidLengthIsIgnored) {
  rig.serve(stateless_service());
  for (const std::size_t length : {1U, 2U, 3U, 5U, 9U, 17U, 18U}) {
    const Outcome outcome = rig.run(syn(Family::v4, option::fastopen(Buffer(length, 1))));
    EXPECT_THAT(option::kinds(outcome.reply().options), ElementsAre(kind_mss)) << length;
    EXPECT_THAT(outcome.events, IsEmpty());
  }
  const Buffer other_experiment = option::raw(kind_experiment, {0x12, 0x34});
  EXPECT_THAT(rig.run(syn(Family::v4, other_experiment)).events, IsEmpty());
}

TEST_P(FastOpenCookie, AWrongCookieGetsANewOneAndLosesItsData) {
  rig.serve(stateless_service());
  const Buffer right = linux_cookie();
  for (const Buffer& wrong : {Buffer(8, 0), frames::slice(right, 0, 4), join({right, right})}) {
    Segment request = fastopen_syn();
    request.options = option::fastopen(wrong);
    const Outcome outcome = rig.run(request);
    EXPECT_THAT(outcome.events, ElementsAre("fastopen_wrong_cookie"));
    EXPECT_EQ(outcome.reply().ack, request.seq + 1);
    EXPECT_EQ(outcome.reply().option(kind_fastopen), right);
  }
  EXPECT_EQ(rig.pending(), 0U);
}

TEST_P(FastOpenCookie, FromAnotherAddressGetsAnOrdinaryHandshakeAndANewCookie) {
  rig.serve(stateless_service());
  Segment request = fastopen_syn();
  request.source.address = frames::address("198.18.0.7");
  const Segment syn_ack = rig.syn_ack(request);
  EXPECT_EQ(rig.run(third_ack(request, syn_ack.seq)).reason, "cookie");
  request.source.port++;
  request.options = option::fastopen(syn_ack.option(kind_fastopen).value());
  EXPECT_EQ(rig.run(request).reason, "fastopen");
}

TEST_P(FastOpenCookie, ALostSynWithDataMayReturnAsAPlainOne) {
  rig.serve(stateless_service());
  ASSERT_EQ(rig.run(fastopen_syn()).reason, "fastopen");
  Segment data = third_ack(syn(), rig.syn_ack(syn()).seq);
  data.payload = fastopen_syn().payload;
  EXPECT_EQ(rig.run(data).reason, "cookie");
}

TEST_P(FastOpenCookie, OfABackupKeyIsServedAndRenewed) {
  rig.serve(stateless_service());
  auto keys = keys_of(1);
  for (const std::uint16_t older : {std::uint16_t{1}, std::uint16_t{2}}) {
    keys.fastopen.insert(keys.fastopen.begin(), {static_cast<std::uint8_t>(older)});
    rig.gate.set_keys(keys, epoch_start);
    const Outcome outcome = rig.run(fastopen_syn(older));
    EXPECT_EQ(outcome.reason, "fastopen");
    EXPECT_THAT(outcome.events, ElementsAre("fastopen_backup_key"));
    EXPECT_EQ(outcome.admission.value().flags, SG_ADMIT_F_NEW_COOKIE);
    EXPECT_EQ(frames::slice(outcome.admission->fastopen_cookie, 0, 8),
              rig.syn_ack(syn(Family::v4, option::fastopen())).option(kind_fastopen));
  }
  keys.fastopen.pop_back();
  rig.gate.set_keys(keys, epoch_start);
  EXPECT_THAT(rig.run(fastopen_syn(3)).events, ElementsAre("fastopen_wrong_cookie"));
}

TEST_P(FastOpenCookie, StaysValidWhileKeysSwitch) {
  rig.serve(stateless_service());
  std::jthread switcher([&](const std::stop_token& stop) {
    auto keys = keys_of(1);
    keys.fastopen.push_back({7});
    while (!stop.stop_requested()) {
      std::ranges::reverse(keys.fastopen);
      rig.gate.set_keys(keys, epoch_start);
      std::this_thread::sleep_for(50us);
    }
  });
  const Buffer request = frames::build(fastopen_syn());
  for (int i = 0; i < 20'000; ++i) {
    Buffer frame = request;
    rig.send(frame);
  }
  const auto counters = rig.gate.counters(web);
  EXPECT_EQ(counters.events[SG_EVENT_FASTOPEN_DUPLICATE], 19'999U);
  EXPECT_EQ(counters.events[SG_EVENT_FASTOPEN_WRONG_COOKIE], 0U);
}

TEST_P(FastOpenCookie, IsNotNeededInCookielessModeUntilTheServiceIsStateless) {
  auto service = stateless_service();
  service.options.fastopen_cookie = false;
  service.always_stateless = false;
  rig.serve(service);
  Segment request = syn();
  EXPECT_EQ(rig.run(request).reason, "syn");
  request.payload = frames::text("hello");
  EXPECT_EQ(rig.run(request).reason, "fastopen");

  rig.worker->set_half_open(web, 1'000'000);
  request.source.port++;
  EXPECT_EQ(rig.syn_ack(request).ack, request.seq + 1);
  EXPECT_EQ(rig.run(fastopen_syn(7)).reason, "fastopen");
}

}  // namespace
}  // namespace syngate::gate_test
