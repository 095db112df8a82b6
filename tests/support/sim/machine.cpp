#include "sim/machine.hpp"

#include <algorithm>
#include <stdexcept>
#include <utility>

#include "sim/random.hpp"

namespace syngate::sim {

struct Machine::Worker {
  Worker(Machine& host, const engine::EngineSettings& settings, Instant now)
      : device(host.rings, host.network, host.violations),
        tables(host.tables, settings.worker, host.violations),
        engine(settings, {device, tables, host.network, host.cookies}, now) {}

  FakeDevice device;
  FakeGateTables tables;
  engine::Engine engine;
};

Machine::Machine(const MachineConfig& config, Instant now)
    : network(config.addresses, violations), gate(tables, network, config.seed) {
  Random random{config.seed};
  const std::array secret{random.next(), random.next()};
  rings.handed_over.resize(config.workers);
  for (engine::WorkerId id = 0; id < config.workers; ++id) {
    const engine::EngineSettings settings{id, secret, config.limits};
    workers_.push_back(std::make_unique<Worker>(*this, settings, now));
  }
}

Machine::~Machine() {
  std::array<std::uint64_t, tcp::counter_list.size()> counts{};
  for (std::size_t i = 0; i < counts.size(); ++i) counts[i] = count(static_cast<tcp::Counter>(i));
  trace_.print_digest(counts);
}

engine::Engine& Machine::engine(engine::WorkerId worker) { return workers_.at(worker)->engine; }

void Machine::listen(std::uint16_t port, const ListenOptions& options, Acceptor& acceptor) {
  gate.serve(port, options);
  for (auto& worker : workers_) worker->engine.listen(port, options, acceptor);
}

void Machine::receive(Bytes frame, Instant now) {
  // The addresses and ports of an untagged frame without IP options.
  const bool v4 = frame.size() > 12 && frame[12] == 0x08;
  const std::size_t end = std::min<std::size_t>(v4 ? 38 : 58, frame.size());
  std::uint64_t hash = 0;
  for (std::size_t at = v4 ? 26 : 22; at < end; ++at) hash = hash * 257 + frame[at];
  receive_on(static_cast<engine::WorkerId>(scramble(hash) % workers_.size()), frame, now);
}

void Machine::receive_on(engine::WorkerId queue, Bytes frame, Instant now) {
  trace_.print(now, " in", frame);
  Gate::Verdict verdict = gate.judge(frame, now);
  if (!verdict.reply.empty()) rings.sent.push_back(std::move(verdict.reply));
  if (!verdict.for_worker.empty()) engine(queue).receive(verdict.for_worker, now);
}

void Machine::set_time(Instant now) {
  for (auto& worker : workers_) worker->engine.set_time(now);
}

void Machine::advance(Instant now) {
  constexpr int most_turns = 10'000;
  for (; hasty_turns_ < most_turns; ++hasty_turns_) {
    for (std::size_t id = 0; id < workers_.size(); ++id) {
      for (const Frame& frame : std::exchange(rings.handed_over[id], {})) {
        workers_[id]->engine.receive(frame, now);
      }
      workers_[id]->engine.advance(now);
    }
    const Instant next = deadline();
    if (next <= now && rings.sent.size() < rings.send_capacity) continue;
    hasty_turns_ = next == now + Duration{1} ? hasty_turns_ + 1 : 0;
    return;
  }
  throw std::runtime_error("an engine stays due although it is advanced again and again");
}

std::vector<Frame> Machine::take_sent(Instant now) {
  for (const Frame& frame : rings.sent) trace_.print(now, "out", frame);
  return std::exchange(rings.sent, {});
}

Instant Machine::deadline() const {
  Instant first = never;
  for (const auto& worker : workers_) first = std::min(first, worker->engine.deadline());
  const auto waiting = [](const auto& ring) { return !ring.empty(); };
  return std::ranges::any_of(rings.handed_over, waiting) ? Instant{} : first;
}

std::uint64_t Machine::count(tcp::Counter counter) const {
  std::uint64_t sum = 0;
  for (const auto& worker : workers_) sum += worker->engine.counters()[counter];
  return sum;
}

engine::Usage Machine::usage() const {
  engine::Usage sum;
  for (const auto& worker : workers_) sum.add(worker->engine.usage());
  return sum;
}

std::string Machine::leftovers() const {
  std::string text;
  const auto note = [&text](std::size_t count, const char* what) {
    if (count > 0) text += std::to_string(count) + " " + what + "; ";
  };
  const engine::Usage held = usage();
  note(held.connections, "connections");
  note(held.half_open, "handshakes");
  note(held.time_wait, "TIME-WAIT records");
  note(held.buffer_bytes, "buffer bytes");
  note(tables.flows.size(), "flows in the gate");
  note(tables.tokens.size(), "tokens");
  note(tables.half_open.size(), "half-open counts in the gate");
  note(network.leased.size(), "ports");
  note(deadline() != never, "timer");
  for (const std::string& violation : violations) text += violation + "; ";
  return text;
}

}  // namespace syngate::sim
