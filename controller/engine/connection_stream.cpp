// A connection as its application uses it. Calls only note what to do; the next turn does it.
#include "engine/connection.hpp"
#include "engine/core.hpp"

namespace syngate::engine {

void Connection::watch(StreamHandler& handler) {
  handler_ = &handler;
  call_due_ = true;
  core_.wake(*this);
}

std::size_t Connection::peek(std::span<Bytes> pieces) const { return streams_.in.peek(pieces); }

std::size_t Connection::readable() const { return streams_.in.readable(); }

bool Connection::at_end() const { return streams_.in.ended() && readable() == 0; }

void Connection::consume(std::size_t count) {
  streams_.in.consume(count);
  after_read();
}

std::size_t Connection::read(MutableBytes into) {
  const auto count = streams_.in.read(into);
  after_read();
  return count;
}

void Connection::after_read() {
  if (!connected_ || !streams_.in.update_due()) return;
  for (const auto& leg : legs_) {
    if (leg->tcb().synchronized()) leg->tcb().ack_soon();
  }
  core_.wake(*this);
}

std::size_t Connection::write(Bytes data) {
  const auto count = streams_.out.write(data);
  writer_waits_ = count < data.size() && !concluded_ && !streams_.out.closed();
  if (count > 0) seen_.drained = false;
  if (!data.empty()) core_.wake(*this);
  return count;
}

std::size_t Connection::prepare(std::span<MutableBytes> pieces, std::size_t most) {
  const auto count = streams_.out.prepare(pieces, most);
  if (count == 0 && most > 0 && !pieces.empty() && !concluded_ && !streams_.out.closed()) {
    writer_waits_ = true;
    core_.wake(*this);
  }
  return count;
}

void Connection::commit(std::size_t count) {
  streams_.out.commit(count);
  if (count == 0) return;
  seen_.drained = false;
  core_.wake(*this);
}

void Connection::shutdown() {
  streams_.out.close();
  writer_waits_ = false;
  core_.wake(*this);
}

void Connection::abort() {
  fail(StreamError::aborted);
  core_.wake(*this);
}

void Connection::release() {
  holder_ = Holder::nobody;
  handler_ = nullptr;
  streams_.out.commit(0);
  if (!streams_.out.closed()) fail(StreamError::aborted);
  core_.wake(*this);
}

std::size_t Connection::unacknowledged() const {
  return static_cast<std::size_t>(streams_.out.end() - streams_.out.acked());
}

bool Connection::delivered() const { return streams_.out.delivered(); }

// One subflow in good order is enough.
StreamError Connection::soft_error() const {
  const auto troubled = [](const auto& leg) {
    return leg->tcb().soft_error() != StreamError::none;
  };
  return alive() && std::ranges::all_of(legs_, troubled) ? legs_.front()->tcb().soft_error()
                                                         : StreamError::none;
}

StreamFacts Connection::facts() const {
  const auto& timeout = streams_.user_timeout;
  unsigned subflows = 0;
  for (const auto& leg : legs_) subflows += leg->tcb().synchronized() || legs_.size() == 1;
  // A server that has a Fast Open SYN counts on the MPTCP that it has agreed to.
  const bool mptcp = multipath() && (role_ == FlowRole::passive || session_->negotiated());
  const auto& in = streams_.in;
  const auto urgent_end = in.ended() ? std::min(urgent_until(), in.next()) : urgent_until();
  const auto urgent = urgent_end - in.next() + static_cast<tcp::Offset>(readable());
  return {.flow = flow_,
          .fastopen = fastopen_,
          .mptcp = mptcp,
          .stateless = stateless_,
          .uto = timeout.policy().has_value(),
          .subflows = subflows,
          .user_timeout = alive() ? legs_.front()->tcb().user_timeout() : timeout.value({}),
          .peer_timeout = timeout.remote(),
          .rtt = alive() ? legs_.front()->tcb().sender().rtt().smoothed() : last_rtt_,
          .soft_error = soft_error(),
          .urgent = static_cast<std::uint64_t>(std::max<tcp::Offset>(urgent, 0))};
}

void Connection::set_uto(std::optional<UtoPolicy> policy) {
  own_policy_ = true;
  streams_.user_timeout.set_policy(policy);
  core_.wake(*this);
}

void Connection::set_user_timeout(Duration timeout) {
  streams_.user_timeout.fix(timeout);
  core_.wake(*this);
}

void Connection::set_keepalive(std::chrono::seconds idle) {
  keepalive_ = std::clamp<std::chrono::seconds>(idle, {}, decltype(keepalive_)::max());
  for (const auto& leg : legs_) leg->tcb().set_keepalive(keepalive_);
  core_.wake(*this);
}

bool Connection::mark_urgent() {
  if (!connected_ || concluded_ || multipath()) return false;
  streams_.urgent_out = streams_.out.end();
  // The pointer must also pass a closed window.
  if (unacknowledged() > 0) legs_.front()->tcb().ack_soon();
  core_.wake(*this);
  return true;
}

}  // namespace syngate::engine
