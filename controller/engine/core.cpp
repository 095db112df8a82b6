#include "engine/core.hpp"

#include "wire/parse.hpp"

namespace syngate::engine {

using tcp::Counter;

namespace {

// Turns in one advance(), so that frames are not left waiting behind a long queue.
constexpr int turns_at_once = 1024;

}  // namespace

Core::Core(const EngineSettings& settings, const Environment& environment, Instant now)
    : resources_(settings, environment, now),
      generation_(environment.network.generation()),
      worker_(settings.worker) {}

void Core::receive(Bytes frame) {
  auto& context = resources_.context;
  auto admission = admission_of(frame);
  const Bytes ethernet = frame.subspan(admission ? sizeof(sg_admission) : 0);
  const bool intact = admission && (admission->flags & SG_ADMIT_F_INTACT) != 0;
  const auto checksum = intact ? wire::TcpChecksum::trusted : wire::TcpChecksum::verify;
  if (admission && admission->kind == SG_ADMIT_NOTHING) admission.reset();
  wire::Segment segment;
  wire::IcmpError error;
  switch (wire::parse_frame(ethernet, segment, error, checksum)) {
    case wire::Parsed::segment:
      // A reply to a multicast source would flood the link. The gate checks only unknown flows.
      if ((segment.link.source[0] & 1) != 0) return context.count(Counter::drop_malformed);
      segment.link.device = resources_.environment.device.arrival();
      return receive_segment(segment, admission ? &*admission : nullptr, frame);
    case wire::Parsed::icmp_error: return receive_error(error, frame);
    case wire::Parsed::bad_checksum: return context.count(Counter::drop_checksum);
    default: return context.count(Counter::drop_malformed);
  }
}

bool Core::hand_over(std::optional<WorkerId> owner, Bytes frame) {
  if (!owner || *owner == worker_) return false;
  const bool taken = resources_.environment.device.hand_over(*owner, frame);
  resources_.context.count(taken ? Counter::handed_over : Counter::drop_hand_over);
  return true;
}

void Core::receive_error(const wire::IcmpError& error, Bytes frame) {
  if (Leg* const leg = resources_.flows.find(error.flow)) {
    leg->tcb().receive(error);
    leg->owner().after_input(*leg);
  } else if (!hand_over(resources_.environment.gate.owner(error.flow), frame)) {
    resources_.context.count(Counter::icmp_ignored);
  }
}

void Core::receive_segment(const wire::Segment& segment, const sg_admission* admission,
                           Bytes frame) {
  auto& context = resources_.context;
  if (Leg* const leg = resources_.flows.find(segment.flow)) {
    context.count(Counter::segments_received);
    prefetch_whole(leg->owner());
    leg->receive(segment);
    return leg->owner().after_input(*leg);
  }
  auto& gate = resources_.environment.gate;
  auto& closed = resources_.flows.closed();
  closed.prefetch(segment.flow);
  if (hand_over(gate.owner(segment.flow), frame)) return;

  const bool opening = admission != nullptr && is_opening(*admission, segment);
  const auto irs = opening ? std::optional(wire::Seq{admission->irs}) : std::nullopt;
  const auto [taken, reopened] = closed.receive(segment, irs);
  // A join goes to its connection's worker, unless a closed flow of this worker has taken it.
  const auto& join = segment.options.mptcp.join_syn;
  if (!taken && opening && admission->kind == SG_ADMIT_JOIN && join &&
      resources_.tokens.find(join->token) == nullptr &&
      hand_over(gate.token_owner(join->token), frame)) {
    return;
  }
  context.count(Counter::segments_received);
  if (taken) return;
  if (opening) return opener_.accept(segment, *admission, reopened);
  if (admission != nullptr && admission->kind == SG_ADMIT_STRAY) {
    return opener_.refuse(segment, *admission);
  }
  context.count(Counter::drop_no_flow);
}

void Core::follow_network() {
  const auto generation = resources_.environment.network.generation();
  if (std::exchange(generation_, generation) == generation) return;
  resources_.agenda.on_network_change();
  if (!resources_.addresses.refresh()) return;
  for (auto& connection : connections_) {
    if (connection.session() == nullptr) continue;
    connection.session()->check_addresses();
    connection.wake();
  }
}

void Core::serve(Connection& connection) {
  const auto& context = resources_.context;
  const auto wait = connection.take_turn();
  if (!wait) return connections_.destroy(connection);
  resources_.agenda.finish_turn(connection, *wait, context.pool.used_bytes());
  resources_.agenda.set_timer(connection,
                              std::max(connection.deadline(), context.now + Duration(1)));
}

void Core::advance() {
  auto& agenda = resources_.agenda;
  follow_network();
  resources_.flows.closed().on_time();
  while (auto* const entry = agenda.take_timer(resources_.context.now)) {
    static_cast<Connection*>(entry)->on_time();
  }
  for (int turns = 0; turns < turns_at_once; ++turns) {
    auto* const entry = agenda.take_ready(resources_.context.pool.used_bytes());
    if (entry == nullptr) break;
    const bool last = !agenda.has_ready();
    serve(*static_cast<Connection*>(entry));
    if ((last || turns % 64 == 63) && agenda.has_ready() && resources_.device_full()) break;
  }
}

Instant Core::deadline() const {
  const auto& agenda = resources_.agenda;
  if (agenda.has_ready() || agenda.memory_returned(resources_.context.pool.used_bytes()) ||
      generation_ != resources_.environment.network.generation()) {
    return resources_.context.now;
  }
  return std::min(agenda.next_timer(), resources_.flows.closed().deadline());
}

}  // namespace syngate::engine
