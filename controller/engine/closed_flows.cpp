#include "engine/closed_flows.hpp"

#include <cstdlib>
#include <memory>

namespace syngate::engine {
namespace {

using namespace std::chrono_literals;

// Twice the maximum segment lifetime that Linux assumes.
constexpr Duration time_wait_length = 60s;

// How far from the end of an old connection its peer's sequence numbers may lie.
constexpr std::int64_t largest_lag = 1 << 24;

// A stateless gate drops the segments of a flow that it does not know, and no reset answers them.
bool lingers(const tcp::Remains& remains) { return remains.time_wait || remains.given_up; }

// Not so a new connection between the same ports whose first segments were lost. Its numbers may
// lie near the old ones, since its cookie begins with the same bits.
bool continues(const wire::Segment& segment, const tcp::Remains& remains) {
  return !segment.has(wire::syn) && segment.ack - remains.acked >= 0 &&
         remains.send_next - segment.ack >= 0 &&
         std::abs(std::int64_t{segment.seq - remains.receive_next}) < largest_lag;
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

void ClosedFlows::add(const Flow& flow, FlowRole role, const tcp::Remains& remains) {
  if (most_ == 0) return release(flow, role);
  if (size() == most_) {
    context_.count(tcp::Counter::time_wait_overflow);
    erase(passive_.size() > active_.size() ? passive_.front() : active_.front());
  }
  if (lingers(remains)) {
    environment_.gate.linger(flow);
  } else {
    release(flow, role);
  }
  auto* const record = new ClosedFlow(flow, remains, role, context_.now + time_wait_length);
  table_.insert(*record);
  queue_of(*record).push_back(*record);
}

void ClosedFlows::erase(ClosedFlow& record) {
  const std::unique_ptr<ClosedFlow> owned(&record);
  if (lingers(record.remains)) release(record.ends, record.role);
  table_.erase(record);
  auto& queue = queue_of(record);
  queue.erase(Queue::s_iterator_to(record));
  // Records mostly go in order of age, long after they have left the cache.
  if (queue.size() < 3) return;
  table_.prefetch(queue.front().ends);
  const auto* const second = reinterpret_cast<const char*>(&*std::next(queue.begin()));
  __builtin_prefetch(second);
  __builtin_prefetch(second + sizeof(ClosedFlow) - 1);
}

// RFC 6191. A true cookie shows that the client has already accepted our SYN-ACK.
bool ClosedFlows::may_reopen(const ClosedFlow& record, const wire::Segment& segment) const {
  const auto& remains = record.remains;
  if (!remains.time_wait || !segment.has(wire::syn)) return true;
  const bool further_on = segment.seq - remains.receive_next >= 0;
  const auto& timestamps = segment.options.timestamps;
  if (!timestamps) return further_on;
  if (!remains.clock.agreed()) return true;
  if (remains.clock.is_old(timestamps->value, context_.now)) return false;
  return timestamps->value != remains.clock.option(context_.now).echo || further_on;
}

ClosedFlows::Outcome ClosedFlows::receive(const wire::Segment& segment,
                                          std::optional<wire::Seq> opens_at) {
  ClosedFlow* const record = table_.find(segment.flow);
  if (record == nullptr) return {};
  const auto& remains = record->remains;
  const bool duplicate = opens_at == remains.irs;
  if (opens_at && !duplicate && may_reopen(*record, segment)) {
    Outcome outcome;
    if (remains.time_wait) {
      context_.count(tcp::Counter::time_wait_reused);
      outcome.reopened = remains;
    }
    erase(*record);
    return outcome;
  }
  if (duplicate) context_.count(tcp::Counter::drop_old_duplicate);
  if (remains.time_wait) {
    acknowledge(*record, segment);  // May erase the record.
    return {.taken = true};
  }
  const bool old = duplicate || continues(segment, remains);
  if (old && !segment.has(wire::syn)) responder_.reset(segment, remains.marks);
  return {.taken = old};
}

void ClosedFlows::acknowledge(ClosedFlow& record, const wire::Segment& segment) {
  const auto& remains = record.remains;
  if (segment.has(wire::rst)) {
    // A reset does not end TIME-WAIT (RFC 1337), unless it answers our ACK to a client's new SYN.
    if (record.refused_syn && segment.seq == remains.receive_next) erase(record);
    return;
  }
  if (segment.length() == 0 && segment.seq == remains.receive_next) return;
  if (segment.has(wire::fin) && segment.seq + segment.length() == remains.receive_next) {
    record.expires_at = context_.now + time_wait_length;
    auto& queue = queue_of(record);
    queue.splice(queue.end(), queue, Queue::s_iterator_to(record));
  }
  record.refused_syn |= segment.has(wire::syn) && segment.seq != remains.irs;
  if (context_.now < record.quiet_until) return;
  record.quiet_until = context_.now + 100ms;
  wire::OptionWriter options;
  if (remains.clock.agreed()) wire::write_aligned(options, remains.clock.option(context_.now));
  responder_.send(segment,
                  {.seq = remains.send_next,
                   .ack = remains.receive_next,
                   .flags = wire::ack,
                   .marks = remains.marks},
                  options);
}

bool ClosedFlows::free_a_port() {
  if (active_.empty()) return false;
  auto& oldest = active_.front();
  if (!oldest.remains.clock.agreed() || oldest.expires_at - time_wait_length + 1s > context_.now) {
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
