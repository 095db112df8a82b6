#include "rig.hpp"

#include <bpf/bpf.h>
#include <linux/if_xdp.h>
#include <linux/pkt_cls.h>
#include <sys/socket.h>

#include <cstring>

#include "sys/error.hpp"

namespace syngate::gate_test {
namespace {

dataplane::GateSettings for_build(Build build, dataplane::GateSettings settings) {
  settings.mode = build == Build::tc ? dataplane::AttachMode::tc : dataplane::AttachMode::native;
  settings.kernel_backend = build != Build::xdp;
  return settings;
}

std::optional<sg_admission> take_admission(Buffer& frame) {
  if (frames::read<std::uint16_t>(frame, 12) != SG_ADMISSION_MARK) return std::nullopt;
  sg_admission admission{};
  std::memcpy(&admission, frame.data(), sizeof admission);
  frame.erase(frame.begin(), frame.begin() + sizeof admission);
  return admission.kind != SG_ADMIT_NOTHING ? std::optional(admission) : std::nullopt;
}

}  // namespace

dataplane::GateSettings Rig::small() { return {.connections = 2048, .time_wait = 512}; }

Rig::Rig(Build chosen, dataplane::GateSettings settings)
    : build(chosen), gate(for_build(chosen, std::move(settings))), worker(gate.worker_tables(0)) {
  gate.set_host({.addresses = {frames::address("198.18.0.2"), frames::address("2001:db8::2")},
                 .broadcasts = {frames::address("198.18.0.255")}});
  set_keys(1);
  if (build == Build::tc) {
    use_ring_alone();
    return;
  }
  socket.reset(sys::check(::socket(AF_XDP, SOCK_RAW | SOCK_CLOEXEC, 0), "open an AF_XDP socket"));
  // Newer kernels put no socket into the map that lacks a receive ring.
  const int entries = 1;
  sys::check(::setsockopt(socket.get(), SOL_XDP, XDP_RX_RING, &entries, sizeof entries),
             "give an AF_XDP socket a ring");
  gate.set_socket(0, socket.get());
}

void Rig::set_keys(std::uint8_t secret, std::chrono::system_clock::time_point now) {
  gate.set_keys(keys_of(secret), now);
}

std::uint32_t Rig::send(Buffer& frame) const {
  Buffer out(frame.size() + 256);
  bpf_test_run_opts options{.sz = sizeof options,
                            .data_in = frame.data(),
                            .data_out = out.data(),
                            .data_size_in = static_cast<__u32>(frame.size()),
                            .data_size_out = static_cast<__u32>(out.size())};
  sys::check(bpf_prog_test_run_opts(entry.value_or(gate.program()), &options), "run the gate");
  out.resize(options.data_size_out);
  frame = std::move(out);
  return options.retval;
}

dataplane::Counters Rig::totals() const {
  dataplane::Counters sum{};
  for (const auto id : watched) {
    const auto one = gate.counters(id);
    for (std::size_t i = 0; i < SG_REASON_COUNT; ++i) sum.reasons[i] += one.reasons[i];
    for (std::size_t i = 0; i < SG_EVENT_COUNT; ++i) sum.events[i] += one.events[i];
  }
  return sum;
}

void Rig::check_action(sg_verdict verdict, std::uint32_t action, bool by_ring) const {
  constexpr std::array<int, 4> at_xdp{XDP_PASS, XDP_TX, XDP_REDIRECT, XDP_DROP};
  constexpr std::array at_tc{TC_ACT_UNSPEC, TC_ACT_REDIRECT, TC_ACT_SHOT, TC_ACT_SHOT};
  EXPECT_EQ(static_cast<int>(action),
            (build == Build::tc ? at_tc : at_xdp)[by_ring ? SG_DROP : verdict]);
}

Outcome Rig::run(const Buffer& frame) {
  Outcome outcome{.frame = frame};
  const auto before = totals();
  const std::uint32_t action = send(outcome.frame);
  const auto after = totals();

  std::uint64_t counted = 0;
  sg_verdict verdict = SG_DROP;
  for (std::size_t i = 0; i < SG_REASON_COUNT; ++i) {
    if (after.reasons[i] == before.reasons[i]) continue;
    counted += after.reasons[i] - before.reasons[i];
    outcome.reason = dataplane::reasons[i].name;
    verdict = dataplane::reasons[i].verdict;
  }
  for (std::size_t i = 0; i < SG_EVENT_COUNT; ++i) {
    if (after.events[i] != before.events[i]) outcome.events.emplace_back(dataplane::events[i].name);
  }
  EXPECT_EQ(counted, 1U);
  if (ring) {
    ring->receive({}, [&](Bytes record) {
      if (verdict != SG_ENGINE) return;  // It is left over from send().
      outcome.frame.assign(record.begin(), record.end());
      outcome.by_ring = true;
    });
  }
  check_action(verdict, action, outcome.by_ring);
  if (verdict == SG_ENGINE) outcome.admission = take_admission(outcome.frame);
  if (verdict != SG_REPLY) EXPECT_EQ(outcome.frame, frame) << outcome.reason;
  return outcome;
}

Segment Rig::syn_ack(const Segment& syn) {
  const Outcome outcome = run(syn);
  if (outcome.reason != "syn_cookie") throw std::runtime_error("no SYN-ACK: " + outcome.reason);
  return outcome.reply();
}

void Rig::use_ring_alone() {
  socket.reset();
  ring = gate.open_ring(0, ring_bytes);
}

dataplane::Service calm_service() {
  return {.listen = {{std::nullopt, web_port}}, .syn_rate_threshold = 100'000'000};
}

dataplane::Service stateless_service() {
  dataplane::Service service = calm_service();
  service.always_stateless = true;
  service.options.fastopen = true;
  service.options.fastopen_timeout = 1h;
  service.options.mptcp.enabled = true;
  return service;
}

Segment syn(Family family, const Buffer& options, std::uint16_t port) {
  const bool v4 = family == Family::v4;
  Segment segment;
  segment.source = {frames::address(v4 ? "198.18.0.1" : "2001:db8::1"), port};
  segment.destination = {frames::address(v4 ? "198.18.0.2" : "2001:db8::2"), web_port};
  segment.seq = 0x1234'5678;
  segment.flags = frames::syn;
  segment.options = options;
  return segment;
}

Flow flow_of(const Segment& segment) { return {segment.destination, segment.source}; }

Segment third_ack(const Segment& syn, std::uint32_t iss) {
  Segment ack{static_cast<const frames::Envelope&>(syn)};
  ack.seq = syn.seq + 1;
  ack.ack = iss + 1;
  ack.flags = frames::ack;
  return ack;
}

dataplane::GateKeys keys_of(std::uint8_t secret) {
  return {{fastopen_key}, [secret](std::int64_t epoch) {
            dataplane::SipKey key{secret};
            std::memcpy(&key[8], &epoch, sizeof epoch);
            return key;
          }};
}

std::uint64_t mptcp_key(const Segment& syn_ack) {
  return frames::read<std::uint64_t>(syn_ack.option(option::kind_mptcp).value(), 2);
}

Buffer linux_cookie(Family family) {
  return frames::number(family == Family::v4 ? 0xd70c55a1260ab1f4 : 0x9f6561dd1649ac40, 8);
}

Segment fastopen_syn(std::uint16_t port, Family family) {
  Segment segment = syn(
      family, join({option::linux_syn(), option::fastopen(linux_cookie(family)), option::nop(2)}),
      port);
  segment.payload = frames::text("GET / HTTP/1.0\r\n\r\n");
  return segment;
}

Segment fastopen_syn_from(Rig& rig, const std::string& source) {
  const Address address = frames::address(source);
  Segment segment = fastopen_syn(40'000, address.is_v4() ? Family::v4 : Family::v6);
  segment.source.address = address;
  segment.options = join({option::fastopen({}), option::nop(2)});
  const Buffer cookie = rig.syn_ack(segment).option(option::kind_fastopen).value();
  segment.options = join({option::linux_syn(), option::fastopen(cookie), option::nop(2)});
  return segment;
}

std::string build_name(const testing::TestParamInfo<Build>& info) {
  return info.param == Build::tc ? "Tc" : "Xdp";
}

}  // namespace syngate::gate_test
