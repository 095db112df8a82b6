#include "engine/connection_stream.hpp"

#include "engine/connection.hpp"

namespace syngate::engine {

void ConnectionStream::hand_to(Acceptor& acceptor) {
  transition(state_, {State::queued}, State::held);
  acceptor.on_accept(StreamPtr(this));
}

void ConnectionStream::release() {
  transition(state_, {State::held}, State::orphaned);
  handler_ = nullptr;
  streams_.out.commit(0);
  if (!streams_.out.closed()) abort();
  connection_.wake();
}

void ConnectionStream::watch(StreamHandler& handler) {
  handler_ = &handler;
  call_due_ = true;
  connection_.wake();
}

void ConnectionStream::notify(const tcp::PagePool& pool) {
  if (handler_ == nullptr) return;
  if (waits_for_memory() && pool.grants(streams_.out.next_claim())) {
    writer_waits_ = false;
    call_due_ = true;
  }
  const Seen now{streams_.in.next(),
                 connection_.urgent_end(),
                 streams_.in.ended(),
                 connected(),
                 delivered(),
                 unacknowledged() == 0,
                 error() != StreamError::none,
                 connection_.legs().soft_error(),
                 streams_.user_timeout.remote()};
  if (std::exchange(seen_, now) == now && !call_due_) return;
  call_due_ = false;
  handler_->on_ready(*this);
}

bool ConnectionStream::has_news() const {
  return handler_ != nullptr && (call_due_ || seen_.failed != (error() != StreamError::none));
}

std::size_t ConnectionStream::peek(std::span<Bytes> pieces) const {
  return streams_.in.peek(pieces);
}

void ConnectionStream::consume(std::size_t count) {
  streams_.in.consume(count);
  after_read();
}

std::size_t ConnectionStream::read(MutableBytes into) {
  const auto count = streams_.in.read(into);
  after_read();
  return count;
}

// Sends a window update.
void ConnectionStream::after_read() {
  if (!connected() || !streams_.in.update_due()) return;
  for (const auto& leg : connection_.legs()) {
    if (leg->tcb().synchronized()) leg->tcb().ack_now();
  }
  connection_.wake();
}

bool ConnectionStream::writable() const { return !connection_.ended() && !streams_.out.closed(); }

std::size_t ConnectionStream::write(Bytes data) {
  const auto count = streams_.out.write(data);
  writer_waits_ = count < data.size() && writable();
  if (count > 0) seen_.drained = false;
  if (!data.empty()) connection_.wake();
  return count;
}

std::size_t ConnectionStream::prepare(std::span<MutableBytes> pieces, std::size_t most) {
  const auto count = streams_.out.prepare(pieces, most);
  if (count == 0 && most > 0 && !pieces.empty() && writable()) {
    writer_waits_ = true;
    connection_.wake();
  }
  return count;
}

void ConnectionStream::commit(std::size_t count) {
  streams_.out.commit(count);
  if (count == 0) return;
  seen_.drained = false;
  connection_.wake();
}

void ConnectionStream::shutdown() {
  streams_.out.close();
  writer_waits_ = false;
  connection_.wake();
}

void ConnectionStream::abort() { connection_.abort(StreamError::aborted); }

bool ConnectionStream::connected() const { return connection_.connected(); }

std::size_t ConnectionStream::unacknowledged() const {
  return static_cast<std::size_t>(streams_.out.end() - streams_.out.acked());
}

StreamError ConnectionStream::error() const { return connection_.error(); }

StreamFacts ConnectionStream::facts() const { return connection_.facts(); }

void ConnectionStream::follow_service_policy(const std::optional<UtoPolicy>& policy) {
  if (own_policy_ || streams_.user_timeout.policy() == policy) return;
  streams_.user_timeout.set_policy(policy);
  connection_.wake();
}

void ConnectionStream::set_uto(std::optional<UtoPolicy> policy) {
  own_policy_ = true;
  streams_.user_timeout.set_policy(policy);
  connection_.wake();
}

void ConnectionStream::set_user_timeout(Duration timeout) {
  streams_.user_timeout.fix(timeout);
  connection_.wake();
}

void ConnectionStream::set_keepalive(std::chrono::seconds idle) { connection_.set_keepalive(idle); }

bool ConnectionStream::mark_urgent() {
  if (!connected() || connection_.ended() || connection_.multipath()) return false;
  streams_.urgent_out = streams_.out.end();
  // A bare ACK carries the urgent pointer through a closed window.
  if (unacknowledged() > 0) connection_.legs().first().ack_now();
  connection_.wake();
  return true;
}

}  // namespace syngate::engine
