#include "sim/bench.hpp"

#include <algorithm>
#include <stdexcept>
#include <utility>

namespace syngate::sim {
namespace {

MachineConfig with_addresses(MachineConfig config) {
  if (config.addresses.empty()) {
    config.addresses = {frames::address("192.0.2.1"), frames::address("2001:db8::1")};
  }
  return config;
}

}  // namespace

Bench::Bench(const MachineConfig& config) : host(with_addresses(config)) {}

Peer& Bench::add_peer(std::string_view address, std::uint16_t port) {
  const Endpoint own{frames::address(address), port};
  const Endpoint service{host.network.source_for(own.address).value_or(Address{}), service_port};
  return peers_.emplace_back(*this, own, service);
}

Stream& Bench::connect(const Peer& to, const ConnectOptions& options, engine::WorkerId worker) {
  on_accept(host.engine(worker).connect(service_port + 1, to.envelope.source, options));
  return stream();
}

void Bench::on_accept(StreamPtr accepted) {
  accepted->watch(*this);
  streams.push_back(std::move(accepted));
  written_ = 0;
}

Stream& Bench::stream() {
  if (streams.empty() || !streams.back()) throw std::runtime_error("there is no stream");
  return *streams.back();
}

std::size_t Bench::write(std::size_t count) {
  Frame bytes(count);
  fill_pattern(0, written_, bytes);
  const std::size_t taken = stream().write(bytes);
  written_ += taken;
  return taken;
}

std::string Bench::read() {
  std::string text(stream().readable(), '\0');
  text.resize(stream().read({reinterpret_cast<std::uint8_t*>(text.data()), text.size()}));
  return text;
}

engine::SubflowReport Bench::subflow() { return host.engine().connections(1).at(0).subflows.at(0); }

void Bench::settle() {
  host.advance(now);
  for (const Frame& frame : host.take_sent(now)) {
    frames::Segment segment = frames::parse(frame);
    const bool opens = (segment.flags & (frames::syn | frames::ack)) == frames::syn;
    // The newest peer wins, and one that has heard nothing takes a SYN from any port.
    const auto peer = std::find_if(peers_.rbegin(), peers_.rend(), [&](const Peer& candidate) {
      return candidate.envelope.source == segment.destination &&
             (candidate.envelope.destination == segment.source || (opens && candidate.log.empty()));
    });
    if (peer == peers_.rend()) {
      ++unclaimed;
    } else {
      peer->hear(std::move(segment));
    }
  }
}

void Bench::step(Instant end) {
  // A host whose send ring is full stays due. Its worker then pauses before it tries again.
  now = std::min(
      std::max(host.deadline(), now + Duration{host.rings.send_capacity == 0 ? 1000 : 0}), end);
  settle();
}

void Bench::pass(Duration duration) {
  settle();
  for (const Instant end = now + duration; now < end;) step(end);
}

std::string Bench::wind_up() {
  streams.clear();
  pass(std::chrono::hours{24 * 30});
  return host.leftovers();
}

}  // namespace syngate::sim
