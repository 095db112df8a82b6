// Properties of the gate over generated frames.
#include "rig.hpp"

#include <rapidcheck/gtest.h>

#include "choices.hpp"
#include "sim/machine.hpp"
#include "wire/parse.hpp"

namespace syngate::gate_test {
namespace {

Buffer any_bytes(std::size_t count) {
  Buffer bytes(count);
  for (auto& byte : bytes) byte = below<std::uint8_t>(256);
  return bytes;
}

Buffer any_option() {
  constexpr std::array<std::uint8_t, 9> kinds{2, 3, 4, 5, 8, 28, 30, 34, 254};
  switch (below(12)) {
    case 0: return option::mss(below<std::uint16_t>(10'000));
    case 1: return option::scale(below<std::uint8_t>(20));
    case 2: return option::sack();
    case 3: return option::timestamps(below(1ULL << 32));
    case 4: return option::nop(1 + below(3));
    case 5: return option::fastopen(any_bytes(one_in(2) ? 0 : below(19)));
    case 6: return option::experimental_fastopen(any_bytes(one_in(2) ? 0 : below(19)));
    case 7: return option::mp_capable();
    case 8: return option::mp_capable(below<std::uint8_t>(3), below<std::uint8_t>(256));
    case 9: return one_in(4) ? option::mp_join(below(1000)) : join({option::fastopen(), {1, 1}});
    case 10: return option::raw(kinds[below(kinds.size())], any_bytes(below(11)));
    default: return any_bytes(below(3));
  }
}

// Real layouts reach the fast paths, and damaged or cut ones their edges.
Buffer any_options() {
  const std::array starts{Buffer{}, option::linux_syn(), option::windows_syn(),
                          option::macos_syn()};
  Buffer options = starts[below(starts.size())];
  for (unsigned more = below(5); more > 0; --more) options = join({options, any_option()});
  if (!options.empty() && one_in(5)) options[below(options.size())] = below<std::uint8_t>(36);
  options.resize(std::min<std::size_t>(options.size(), one_in(6) ? below(41) : 40));
  return options;
}

Segment any_syn() {
  Segment segment = syn(families[below(2)], any_options(), below<std::uint16_t>(65'536));
  segment.source.address.bytes[14] = below<std::uint8_t>(255) + 1;
  segment.seq = below(1ULL << 32);
  segment.tags.assign(below(3), {10});
  if (one_in(3)) segment.ip_options = option::nop(4 * below(11));
  if (one_in(3)) segment.extensions.assign(below(4), {60, Buffer(6 + 8 * below(3))});
  if (one_in(3)) segment.payload = any_bytes(below(20));
  return segment;
}

// One load serves all cases of a property.
Rig& shared_rig(Build build) {
  static std::map<std::pair<const testing::TestInfo*, Build>, Rig> rigs;
  const auto* const property = testing::UnitTest::GetInstance()->current_test_info();
  const auto [entry, made] = rigs.try_emplace({property, build}, build);
  if (made) {
    auto service = stateless_service();
    service.options.uto.emplace();
    entry->second.serve(service);
    entry->second.gate.set_vlans(dataplane::Vlans{10});
  }
  entry->second.set_keys(1);
  entry->second.gate.set_zero_copy(one_in(2));
  return entry->second;
}

Rig& any_rig() {
  return shared_rig(std::array{Build::xdp, Build::xdp_kernel, Build::tc}[below(3)]);
}

wire::Segment engines_reading(const Buffer& frame) {
  wire::Segment segment;
  wire::IcmpError error;
  RC_ASSERT(wire::parse_frame(frame, segment, error) == wire::Parsed::segment);
  return segment;
}

void check_answers(const wire::Options& offer, const wire::Options& answer) {
  const bool capable = offer.mptcp.capable && !offer.mptcp.capable->sender_key;
  RC_ASSERT(answer.window_scale.has_value() == offer.window_scale.has_value());
  RC_ASSERT(answer.sack_permitted == offer.sack_permitted);
  RC_ASSERT(answer.mptcp.capable.has_value() == capable);
  RC_ASSERT(answer.fastopen.has_value() == offer.fastopen.has_value());
  RC_ASSERT(answer.timestamps.has_value() == (offer.timestamps && !(capable && offer.fastopen)));
  RC_ASSERT(answer.user_timeout == 300s);
  if (answer.timestamps) RC_ASSERT(answer.timestamps->echo == offer.timestamps->value);
  if (answer.fastopen) RC_ASSERT(answer.fastopen->experimental == offer.fastopen->experimental);
}

RC_GTEST_PROP(Property, TheGateReadsASynsOptionsAsTheEngineDoes, ()) {
  Rig& rig = any_rig();
  const Segment request = any_syn();
  const Buffer frame = frames::build(request);
  const wire::Options offer = engines_reading(frame).options;
  const Outcome outcome = rig.run(frame);
  const unsigned mss = offer.mss.value_or(0);
  if (offer.mptcp.join_syn || (mss > 0 && mss < 216)) {
    RC_ASSERT(outcome.reason == (offer.mptcp.join_syn ? "join_refused" : "tiny_mss"));
    return;
  }
  RC_ASSERT(outcome.reason == "syn_cookie");
  const Segment reply = outcome.reply();
  RC_ASSERT(outcome.frame == frames::build(reply));
  RC_ASSERT(reply.payload.empty() && reply.tags == request.tags && reply.ack == request.seq + 1);
  RC_ASSERT(outcome.frame.size() <= frame.size() + 28);
  check_answers(offer, engines_reading(outcome.frame).options);

  const sg_admission terms = rig.run(third_ack(request, reply.seq)).admission.value();
  RC_ASSERT(mss == 0 || terms.peer_mss <= mss);
  RC_ASSERT(terms.peer_scale == offer.window_scale.value_or(0));
}

// Real signals of an opening segment, with the true key or offset or another, and some damaged.
Buffer any_ack_options(std::uint64_t key, std::uint32_t offset) {
  Buffer options = one_in(2) ? join({option::nop(2), option::timestamps(2, 3)}) : Buffer{};
  for (unsigned more = below(3); more > 0; --more) {
    Buffer next = any_option();
    if (one_in(2)) {
      next = option::mp_keys(1, key + one_in(3),
                             one_in(2) ? std::optional<std::uint16_t>(9) : std::nullopt);
    } else if (!one_in(4)) {
      const auto flags = below<std::uint8_t>(32);
      const std::size_t numbers =
          (flags & 1 ? 4U << (flags >> 1 & 1) : 0) + (flags & 4 ? 4U << (flags >> 3 & 1) : 0);
      const Buffer rest = join({frames::number(offset + below(3), 4), any_bytes(2 + 2 * below(2))});
      next = option::raw(option::kind_mptcp,
                         join({{0x20, flags}, any_bytes(numbers), flags & 4 ? rest : Buffer{}}));
    }
    options = join({options, next});
  }
  if (!options.empty() && one_in(4)) options[below(options.size())] = below<std::uint8_t>(36);
  options.resize(std::min<std::size_t>(options.size(), 40));
  return options;
}

RC_GTEST_PROP(Property, TheGateReadsAnAcksOptionsAsTheEngineDoes, ()) {
  Rig& rig = any_rig();
  Segment request = any_syn();
  request.options = option::mp_capable();
  const Segment syn_ack = rig.syn_ack(request);
  const std::uint32_t offset = one_in(2) ? 0 : 100;
  Segment ack = third_ack(request, syn_ack.seq);
  ack.seq = request.seq + 1 + offset;
  ack.options = any_ack_options(mptcp_key(syn_ack), offset);
  const Buffer frame = frames::build(ack);

  const wire::MptcpSignals signals = engines_reading(frame).options.mptcp;
  const bool mapped =
      signals.dss && signals.dss->mapping && signals.dss->mapping->subflow_seq == offset + 1;
  const auto echo = signals.capable ? signals.capable->receiver_key : std::nullopt;
  std::string expected = "cookie";
  if (echo && *echo != mptcp_key(syn_ack)) expected = "bad_mptcp_key";
  if (offset > 0 && !mapped) expected = "bad_cookie";
  RC_ASSERT(rig.run(frame).reason == expected);
}

// Changes a 16-bit word, and another so that a checksum over both still holds.
void damage(Buffer& frame, std::size_t at, std::size_t spare) {
  const unsigned before = frames::read<std::uint16_t>(frame, at);
  const unsigned after = one_in(2) ? before ^ 1U << below(16) : below(65'536);
  std::ranges::copy(frames::number(after, 2), &frame[at]);
  unsigned sum = frames::read<std::uint16_t>(frame, spare) + before + (after ^ 0xffff);
  while (sum > 0xffff) sum = (sum & 0xffff) + (sum >> 16);
  if (spare != at) std::ranges::copy(frames::number(sum, 2), &frame[spare]);
}

Buffer any_damaged_frame() {
  const Segment segment = any_syn();
  Buffer frame = frames::build(segment);
  const std::size_t ip = 14 + 4 * segment.tags.size();
  const std::size_t tcp =
      frame.size() - segment.payload.size() - (segment.options.size() + 3) / 4 * 4 - 20;
  for (unsigned times = below(3); times > 0; --times) {
    const std::size_t at = 12 + 2 * below((tcp + 16 - 12) / 2);
    const bool in_ipv4 = at >= ip && segment.source.address.is_v4();
    damage(frame, at, at >= tcp ? tcp + 18 : in_ipv4 ? ip + 4 : at);
  }
  if (one_in(8)) frame[tcp + 14 + below(frame.size() - tcp - 14)] ^= 1U << below(8);
  if (one_in(6)) frame.resize(ip + 40 + below(frame.size() - ip - 30));
  return frame;
}

std::string fault_of(const Buffer& frame) {
  try {
    frames::parse(frame);
  } catch (const std::runtime_error& fault) {
    return fault.what();
  }
  return "";
}

RC_GTEST_PROP(Property, TheGateAndTheEngineAgreeOnWhatAFrameIs, ()) {
  Rig& rig = any_rig();
  const Buffer frame = any_damaged_frame();
  wire::Segment segment;
  wire::IcmpError error;
  const wire::Parsed parsed = wire::parse_frame(frame, segment, error);
  const auto trace = rig.gate.trace({.per_second = 10});
  const std::string reason = rig.run(frame).reason;
  const bool unread = reason == "malformed" || reason == "fragment" || reason == "header_chain";

  if (parsed != wire::Parsed::segment) {
    // The gate verifies only the TCP checksums of the SYNs that it answers.
    if (reason == "syn_cookie") RC_ASSERT(fault_of(frame) == "the IPv4 checksum is wrong");
    RC_ASSERT(unread || reason == "not_ours" || parsed == wire::Parsed::bad_checksum);
    return;
  }
  const auto& link = segment.link;
  bool served = segment.flow.local == syn(Family::v4).destination ||
                segment.flow.local == syn(Family::v6).destination;
  for (std::size_t tag = 0; tag < link.tag_count; ++tag) {
    const int id = frames::read<std::uint16_t>(link.tags, 4 * tag + 2) & 0xfff;
    served &= id == 0 || id == 10;
  }
  RC_ASSERT(!unread && reason != "bad_checksum" && served == (reason != "not_ours"));
  std::vector<std::pair<Flow, int>> seen;
  trace->drain([&](const auto& event) { seen.emplace_back(event.flow, event.tcp_flags); });
  if (served) RC_ASSERT((seen.at(0) == std::pair<Flow, int>(segment.flow, segment.flags)));
}

// An error about a segment that a worker sent, with any type, and some with a damaged or cut quote.
Buffer any_icmp_error(const Segment& sent) {
  frames::Envelope envelope = any_syn();
  envelope.source = envelope.destination = sent.source;
  envelope.source.address.bytes[15] = 254;
  const bool v4 = sent.source.address.is_v4();
  Buffer quote = frames::build(sent);
  quote.erase(quote.begin(), quote.begin() + 14);
  const std::size_t tcp = quote.size() - 20;
  for (unsigned times = below(3); times > 0; --times) {
    const std::size_t at = 2 * below(tcp / 2 + 2);
    damage(quote, at, at);
  }
  if (one_in(3)) quote.resize(below(quote.size()));
  const auto type = below<std::uint8_t>(one_in(2) ? 5 : one_in(4) ? 256 : 14);
  Buffer frame = frames::build_icmp(envelope, v4 && one_in(2) ? 3 : type, below<std::uint8_t>(16),
                                    1280, quote);
  if (one_in(4)) frame = join({frame, any_bytes(below(30))});
  return frame;
}

RC_GTEST_PROP(Property, TheGateAndTheEngineAgreeOnWhatAnIcmpErrorIsAbout, ()) {
  Rig& rig = any_rig();
  const Segment request = any_syn();
  Segment sent = frames::answer(request);
  sent.tags.clear();
  sent.ip_options = request.ip_options;
  sent.extensions = request.extensions;
  const Buffer frame = any_icmp_error(sent);
  wire::Segment segment;
  wire::IcmpError error;
  const bool ours = wire::parse_frame(frame, segment, error) == wire::Parsed::icmp_error &&
                    error.flow == flow_of(request);

  RC_ASSERT(rig.worker->adopt(flow_of(request)));
  const std::string reason = rig.run(frame).reason;
  rig.worker->release(flow_of(request));
  RC_ASSERT(reason == (ours ? "icmp" : "not_ours"));
}

RC_GTEST_PROP(Property, ChangingAnythingThatACookieBindsMakesItFail, ()) {
  Rig& rig = any_rig();
  Segment request = any_syn();
  request.options = option::linux_syn(below<std::uint16_t>(9000) + 216);
  Segment ack = third_ack(request, rig.syn_ack(request).seq);
  const Segment true_ack = ack;
  const unsigned first_byte = request.source.address.is_v4() ? 12 : 0;
  switch (below(4)) {
    case 0: ack.source.address.bytes[first_byte + below(16 - first_byte)] ^= 1U << below(8); break;
    case 1: ack.source.port ^= 1U << below(16); break;
    case 2: ack.seq ^= 1U << below(32); break;
    default: ack.ack = ((ack.ack - 1) ^ 1U << below(32)) + 1;
  }
  const std::string reason = rig.run(ack).reason;
  RC_ASSERT(reason == "bad_cookie" || reason == "bad_address");
  RC_ASSERT(rig.run(true_ack).reason == "cookie");
}

TEST(Property, AFastOpenCookieBindsEveryBitOfBothAddresses) {
  Rig rig;
  auto service = stateless_service();
  for (const Family family : families) {
    for (unsigned bit = family == Family::v4 ? 96 : 0; bit < 128; ++bit) {
      for (const auto end : {&Segment::source, &Segment::destination}) {
        Segment request = fastopen_syn(40'000, family);
        (request.*end).address.bytes[bit / 8] ^= 1U << bit % 8;
        if (request.source.address == frames::address("230.18.0.1")) continue;  // Multicast.
        service.listen = {{request.destination.address, web_port}};
        rig.serve(service);
        EXPECT_THAT(rig.run(request).events, testing::ElementsAre("fastopen_wrong_cookie")) << bit;
      }
    }
  }
}

TEST(Property, ACookieBindsEveryBitOfTheLocalEndpoint) {
  Rig rig;
  auto service = stateless_service();
  for (const Family family : families) {
    service.listen = {{std::nullopt, web_port}};
    rig.serve(service);
    const Segment true_ack = third_ack(syn(family), rig.syn_ack(syn(family)).seq);
    for (unsigned bit = family == Family::v4 ? 96 : 0; bit < 128 + 16; ++bit) {
      Segment ack = true_ack;
      if (bit < 128) ack.destination.address.bytes[bit / 8] ^= 1U << bit % 8;
      if (bit >= 128) ack.destination.port ^= 1U << (bit - 128);
      service.listen = {{ack.destination.address, ack.destination.port}};
      rig.serve(service);
      EXPECT_EQ(rig.run(ack).reason, "bad_cookie") << bit;
    }
  }
}

RC_GTEST_PROP(Property, TheEngineAcceptsEverySynAck, ()) {
  const Segment ends = syn(families[below(2)]);
  ConnectOptions options;
  options.fastopen = one_in(2);
  options.fastopen_wait = 0ms;
  options.mptcp = {.enabled = one_in(2), .checksum = one_in(2)};
  options.ecn = one_in(2);
  if (one_in(2)) options.uto.emplace();
  sim::Machine client({.addresses = {ends.source.address},
                       .limits = {.connections = 4, .half_open = 4, .time_wait = 4},
                       .seed = below(1ULL << 32)});
  const StreamPtr stream = client.engine().connect(0, ends.destination, options);
  stream->write(frames::text("hello"));
  client.advance(sim::start_of_time);

  Rig& rig = any_rig();
  const Outcome answered = rig.run(std::exchange(client.rings.sent, {}).at(0));
  client.receive(answered.frame, sim::start_of_time + 1ms);
  client.advance(sim::start_of_time + 1ms);
  RC_ASSERT(stream->facts().mptcp == options.mptcp.enabled);
  RC_ASSERT(client.cookies.entries.size() == (options.fastopen ? 1U : 0U));
  const Outcome opened = rig.run(client.rings.sent.at(0));
  RC_ASSERT(opened.reason == "cookie");
  RC_ASSERT(std::ranges::count(opened.events, "mptcp_key_verified") == options.mptcp.enabled);
}

}  // namespace
}  // namespace syngate::gate_test
