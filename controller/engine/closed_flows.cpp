#include "engine/closed_flows.hpp"

#include <cstdlib>
#include <memory>

namespace syngate::engine {
namespace {

using namespace std::chrono_literals;

// Twice the maximum segment lifetime that Linux assumes.
constexpr Duration time_wait_length = 60s;

// How far from the end of an old connection its peer's sequence numbers may lie.
constexpr std::int64_t max_lag = 1 << 24;

// Whether the gate must go on passing the flow's segments. While stateless it drops those of
// unknown flows, and the peer would get no answer.
bool lingers(const tcp::FinalState& last) { return last.time_wait || last.given_up; }

// Whether a segment belongs to the old connection, and not to a new one between the same ports
// whose first segments were lost. The new one's SYN cookie begins with the same bits, so its
// numbers may lie near the old ones.
bool continues(const wire::Segment& segment, const tcp::FinalState& last) {
  return !segment.has(wire::syn) && segment.ack - last.snd_una >= 0 &&
         last.snd_nxt - segment.ack >= 0 &&
         std::abs(std::int64_t{segment.seq - last.rcv_nxt}) < max_lag;
}

}  // namespace

ClosedFlows::~ClosedFlows() {
  while (!passive_.empty()) erase(passive_.front());
  while (!active_.empty()) erase(active_.front());
}

void ClosedFlows::release(const Flow& flow, FlowRole role) {
  environment_.gate.release(flow);
  if (role == FlowRole::active) environment_.network.return_port(flow.local);
}

void ClosedFlows::add(const Flow& flow, FlowRole role, const tcp::FinalState& last) {
  if (capacity_ == 0) return release(flow, role);
  if (size() == capacity_) {
    context_.count(tcp::Counter::time_wait_overflow);
    erase(passive_.size() > active_.size() ? passive_.front() : active_.front());
  }
  if (lingers(last)) {
    environment_.gate.linger(flow);
  } else {
    release(flow, role);
  }
  auto* const record = new ClosedFlow(flow, last, role, context_.now + time_wait_length);
  table_.insert(*record);
  queue_of(*record).push_back(*record);
}

void ClosedFlows::erase(ClosedFlow& record) {
  const std::unique_ptr<ClosedFlow> owned(&record);
  if (lingers(record.last)) release(record.ends, record.role);
  table_.erase(record);
  auto& queue = queue_of(record);
  queue.erase(Queue::s_iterator_to(record));
  // Records mostly expire in order, long after they have left the CPU cache, so prefetch the next.
  if (queue.size() < 3) return;
  table_.prefetch(queue.front().ends);
  const auto* const second = reinterpret_cast<const char*>(&*std::next(queue.begin()));
  __builtin_prefetch(second);
  __builtin_prefetch(second + sizeof(ClosedFlow) - 1);
}

// RFC 6191. A valid cookie shows that the client has already accepted our SYN-ACK.
bool ClosedFlows::may_reopen(const ClosedFlow& record, const wire::Segment& segment) const {
  const auto& last = record.last;
  if (!last.time_wait || !segment.has(wire::syn)) return true;
  const bool further_on = segment.seq - last.rcv_nxt >= 0;
  const auto& timestamps = segment.options.timestamps;
  if (!timestamps) return further_on;
  if (!last.clock.agreed()) return true;
  if (last.clock.is_old(timestamps->value, context_.now)) return false;
  return timestamps->value != last.clock.option(context_.now).echo || further_on;
}

ClosedFlows::Outcome ClosedFlows::receive(const wire::Segment& segment,
                                          std::optional<wire::Seq> opens_at) {
  ClosedFlow* const record = table_.find(segment.flow);
  if (record == nullptr) return {};
  const auto& last = record->last;
  const bool duplicate = opens_at == last.irs;
  if (opens_at && !duplicate && may_reopen(*record, segment)) {
    Outcome outcome;
    if (last.time_wait) {
      context_.count(tcp::Counter::time_wait_reused);
      outcome.reopened = last;
    }
    erase(*record);
    return outcome;
  }
  if (duplicate) context_.count(tcp::Counter::drop_old_duplicate);
  if (last.time_wait) {
    acknowledge(*record, segment);  // May erase the record.
    return {.taken = true};
  }
  const bool old = duplicate || continues(segment, last);
  if (old && !segment.has(wire::syn)) responder_.reset(segment, last.marks);
  return {.taken = old};
}

void ClosedFlows::acknowledge(ClosedFlow& record, const wire::Segment& segment) {
  const auto& last = record.last;
  if (segment.has(wire::rst)) {
    // A reset does not end TIME-WAIT (RFC 1337), unless it answers our ACK to a client's new SYN.
    if (record.refused_syn && segment.seq == last.rcv_nxt) erase(record);
    return;
  }
  if (segment.length() == 0 && segment.seq == last.rcv_nxt) return;
  if (segment.has(wire::fin) && segment.seq + segment.length() == last.rcv_nxt) {
    record.expires_at = context_.now + time_wait_length;
    auto& queue = queue_of(record);
    queue.splice(queue.end(), queue, Queue::s_iterator_to(record));
  }
  record.refused_syn |= segment.has(wire::syn) && segment.seq != last.irs;
  if (context_.now < record.quiet_until) return;
  record.quiet_until = context_.now + 100ms;
  wire::OptionWriter options;
  if (last.clock.agreed()) wire::write_aligned(options, last.clock.option(context_.now));
  responder_.send(
      segment, {.seq = last.snd_nxt, .ack = last.rcv_nxt, .flags = wire::ack, .marks = last.marks},
      options);
}

bool ClosedFlows::free_a_port() {
  if (active_.empty()) return false;
  auto& oldest = active_.front();
  if (!oldest.last.clock.agreed() || oldest.expires_at - time_wait_length + 1s > context_.now) {
    return false;
  }
  context_.count(tcp::Counter::time_wait_reused);
  erase(oldest);
  return true;
}

void ClosedFlows::on_time() {
  for (Queue* queue : {&passive_, &active_}) {
    while (!queue->empty() && queue->front().expires_at <= context_.now) erase(queue->front());
  }
}

Instant ClosedFlows::deadline() const {
  return std::min(passive_.empty() ? never : passive_.front().expires_at,
                  active_.empty() ? never : active_.front().expires_at);
}

}  // namespace syngate::engine
