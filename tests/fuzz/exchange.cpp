#include "exchange.hpp"

namespace syngate::fuzz {

using namespace std::chrono_literals;

namespace {

constexpr int most_steps = 400;

sim::MachineConfig random_host(Choices& choices) {
  sim::MachineConfig config;
  config.limits.connection_buffer = choices.pick<std::size_t>({1 << 20, 8192});
  config.limits.buffer_memory = choices.pick<std::size_t>({1 << 24, 1 << 24, 1 << 15});
  return config;
}

}  // namespace

Exchange::Exchange(Choices& source) : Bench(random_host(source)), choices(source) {
  host.gate.stateless = choices.flag();
  host.rings.tso = choices.flag();
  if (choices.flag()) host.gate.stateful_iss = 0xffff'f000;
  add_flow(choices.flag() ? "2001:db8::7" : "198.51.100.7", 50'000);
}

sim::Peer& Exchange::add_flow(std::string_view address, std::uint16_t port) {
  sim::Peer& peer = *flows.emplace_back(&add_peer(address, port));
  peer.iss = 0xffff'f800;
  peer.checks_payload = false;
  return peer;
}

sim::Peer& Exchange::random_flow() {
  return *flows[choices.ConsumeIntegralInRange<std::size_t>(0, flows.size() - 1)];
}

// Only the first connection is used. Later ones of the same flow are reset.
void Exchange::on_accept(StreamPtr accepted) {
  if (streams.empty()) Bench::on_accept(std::move(accepted));
}

StreamOptions Exchange::random_options() {
  StreamOptions options{.fastopen = choices.between(0, 3) == 3};
  if (choices.flag()) options.uto = UtoPolicy{30s, 1s, 1h};
  options.congestion = choices.pick({Congestion::cubic, Congestion::newreno, Congestion::bbr});
  if (choices.flag()) options.keepalive = 10s;
  return options;
}

frames::Buffer Exchange::random_syn_options() {
  switch (choices.between(0, 3)) {
    case 0: return sim::plain_options();
    case 1: return sim::stamped_options();
    case 2: return frames::option::mss(choices.any<std::uint16_t>());
    default: return choices.bytes(20);
  }
}

std::int64_t Exchange::expected(const sim::Peer& peer) {
  return peer.log.empty() || (peer.last().flags & frames::ack) == 0 ? 1 : peer.last().line.ack;
}

std::int64_t Exchange::received(const sim::Peer& peer) {
  std::int64_t end = 1;
  for (const sim::Heard& one : peer.log) {
    if ((one.flags & frames::rst) != 0) continue;
    end = std::max(end, one.line.data.end + ((one.flags & (frames::syn | frames::fin)) != 0));
  }
  return end;
}

sim::Line Exchange::random_line(const sim::Peer& peer, sim::Range data) {
  sim::Line line{frames::ack, data, received(peer) - choices.deviation()};
  const auto extras = choices.any<std::uint8_t>();
  if ((extras & 0x03) == 0x03) line.flags ^= choices.any<std::uint8_t>();
  if ((extras & 0x0c) == 0x0c) line.window = choices.any<std::uint16_t>() >> choices.between(0, 16);
  for (int count = (extras & 0x10) != 0 ? choices.between(1, 3) : 0; count > 0; --count) {
    const std::int64_t begin = line.ack + choices.deviation();
    line.sack.push_back({begin, begin + choices.deviation()});
  }
  if ((extras & 0x60) == 0x60) {
    line.timestamp = peer.clock() + static_cast<std::uint32_t>(choices.deviation());
    line.echo = choices.any<std::uint32_t>();
  }
  if ((extras & 0x80) != 0) line.ecn = static_cast<std::uint8_t>(choices.between(0, 3));
  return line;
}

frames::Segment Exchange::segment_of(sim::Peer& peer, const sim::Line& line,
                                     const frames::Buffer& options) {
  frames::Segment segment = peer.segment(line, options);
  if ((line.flags & frames::urg) != 0) segment.urgent = choices.any<std::uint16_t>();
  if (segment.options.size() <= 40) return segment;
  segment.options = options.size() <= 40 ? options : frames::Buffer{};
  return segment;
}

void Exchange::read_some() {
  const bool checked = consistent();
  const std::string text = read();
  require(!checked || text == sim::pattern(text.size(), read_), "bytes arrive once and in order");
  read_ += text.size();
}

void Exchange::use_stream() {
  switch (choices.between(0, 15)) {
    case 0: return stream().shutdown();
    case 1: return choices.flag() ? stream().abort() : streams.front().reset();
    case 2: return stream().set_uto(UtoPolicy{1s * choices.any<std::uint16_t>(), 1s, 1h});
    case 3: return stream().set_user_timeout(1ms * choices.any<std::uint16_t>());
    case 4: host.engine().connections(1).clear(); break;
    case 5:
      return choices.flag() ? static_cast<void>(stream().mark_urgent())
                            : stream().set_keepalive(1s * choices.between(0, 20));
    case 6:
    case 7:
    case 8: return read_some();
    default: write(choices.pick<std::size_t>({1, 100, 1000, 3000, 20'000}));
  }
}

void Exchange::change_host() {
  host.rings.send_capacity = choices.pick<std::size_t>({sim::unlimited, sim::unlimited, 1, 0});
  host.network.link_mtu = choices.pick<std::uint16_t>({1500, 1500, 1280, 9000, 68});
  host.network.changed();
}

void Exchange::send_icmp() {
  sim::Peer& peer = random_flow();
  if (peer.log.empty()) return;
  const bool v4 = peer.envelope.source.address.is_v4();
  const auto back = std::min<std::size_t>(choices.any<std::uint8_t>() % 8, peer.log.size() - 1);
  const frames::Segment about = peer.log[peer.log.size() - 1 - back];
  if (choices.flag()) {
    peer.send_icmp(v4 ? 3 : 1, static_cast<std::uint8_t>(choices.between(0, 3)), 0, about);
  } else {
    peer.send_icmp(v4 ? 3 : 2, v4 ? 4 : 0, static_cast<std::uint32_t>(choices.between(0, 1500)),
                   about);
  }
}

void Exchange::check_heard() {
  for (const sim::Peer* peer : flows) {
    for (auto& at = checked_[peer]; at < peer->log.size(); ++at) check(peer->log[at]);
  }
}

void Exchange::run() {
  for (int steps = 0; steps < most_steps && choices.remaining_bytes() > 0; ++steps) {
    const int step = choices.between(0, 15);
    if (step < 8) {
      send();
    } else if (step < 12) {
      if (has_stream()) use_stream();
    } else if (step < 14) {
      const Duration wait = choices.pick<Duration>({1ms, 30ms, 100ms, 400ms, 2s, 70s});
      pass(host.rings.send_capacity == sim::unlimited ? wait : std::min<Duration>(wait, 30ms));
    } else if (step == 14) {
      send_icmp();
    } else {
      change_host();
    }
    check_heard();
  }
  if (has_stream()) read_some();
  host.rings.send_capacity = sim::unlimited;
  host.engine().unlisten(sim::service_port);
  const std::string held = wind_up();
  require(held.empty(), "nothing stays: " + held);
}

}  // namespace syngate::fuzz
