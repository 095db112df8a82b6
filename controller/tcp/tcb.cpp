// A Tcb's timers, and the ways in which it ends.
#include "tcp/tcb.hpp"

namespace syngate::tcp {
namespace {

constexpr int most_keepalives = 9;
constexpr std::chrono::seconds keepalive_interval = 75s;

}  // namespace

Tcb::Tcb(Context& context, Path& path, Carrier& carrier, const Opening& opening)
    : context_(context),
      path_(path),
      carrier_(&carrier),
      flow_(opening.flow),
      iss_(opening.iss),
      sender_(context, opening.congestion),
      handshake_{.give_up_at = context.now + opening.handshake_timeout},
      clock_(opening.timestamp_offset),
      heard_at_(context.now),
      keepalive_(opening.keepalive),
      marks_(opening.marks) {}

Duration Tcb::user_timeout() const { return uto().value(sender_.rtt().timeout()); }

// The probes start now at the earliest, and not all at once for the time that has passed.
void Tcb::set_keepalive(std::chrono::seconds idle) {
  if (std::exchange(keepalive_, idle) == idle) return;
  heard_at_ = std::max(heard_at_, context_.now - idle);
  keepalives_ = 0;
}

Instant Tcb::keepalive_at() const {
  if (keepalive_ == 0s || unanswered_since_ != never || persist_at_ != never ||
      !sender_.board().empty()) {
    return never;
  }
  Duration idle = keepalive_;
  if (uto().policy()) idle = std::max(idle, user_timeout() + 1s);  // RFC 5482 4.2.
  return heard_at_ + idle + keepalives_ * std::min(keepalive_, keepalive_interval);
}

Instant Tcb::deadline() const {
  if (closed()) return never;
  if (!synchronized()) return std::min(handshake_.retry_at, handshake_.give_up_at);
  const auto give_up_at = unanswered_since_ == never ? never : unanswered_since_ + user_timeout();
  // An ACK that found no room leaves with the flush that follows when there is some.
  const auto ack_at = stalled_ ? never : receiver_.ack_at();
  return std::min({sender_.deadline(), ack_at, persist_at_, keepalive_at(), give_up_at});
}

void Tcb::on_time() {
  const auto now = context_.now;
  if (closed()) return;
  if (!synchronized()) return on_handshake_time();
  if (unanswered_since_ != never && now >= unanswered_since_ + user_timeout()) {
    return abort(StreamError::timed_out);
  }
  if (sender_.on_time()) on_retransmission_timeout();
  if (persist_at_ <= now) {
    persist_backoff_ += persist_backoff_ < 16;
    persist_at_ = now + sender_.rtt().timeout(persist_backoff_);
    send_small_ = true;
  }
  if (keepalive_at() <= now) {
    if (keepalives_++ == most_keepalives) return abort(StreamError::timed_out);
    context_.count(Counter::keepalive_probes);
    probe();
  }
}

void Tcb::on_retransmission_timeout() {
  path_.doubt();
  const auto& first = sender_.board()[0];
  if (advertiser_.on_timeout(uto(), first.begin)) context_.count(Counter::uto_disabled);
  if (peer_window_ == 0) return;  // The retransmission is a window probe.
  note_timeouts(sender_.backoff());
  if (sender_.backoff() % 2 == 0) {
    const std::int64_t size = std::min(first.length, mss_) + (segment_limit_ - mss_) +
                              wire::header_overhead(flow_.local.address);
    if (path_mtu_.step_down(size, v4(), context_.now)) {
      context_.count(Counter::path_mtu_black_holes);
    }
  }
  carrier_->on_timeout();
}

// R1 of RFC 9293 3.8.3.
void Tcb::note_timeouts(unsigned in_a_row) {
  if (in_a_row >= 3 && soft_error_ == StreamError::none) soft_error_ = StreamError::timed_out;
}

void Tcb::abort(StreamError error) {
  if (closed()) return;
  const bool peer_has_state = phase_ != Phase::syn_sent;
  close(error);
  if (peer_has_state) last_word_ = wire::rst;
}

void Tcb::close(StreamError error) {
  if (closed()) return;
  phase_ = Phase::closed;
  error_ = error;
  sender_.stop();
}

void Tcb::close_if_done() {
  if (!synchronized() || !fin_acked() || !receiver_.finished()) return;
  if (receiver_.ack_at() != never) last_word_ = wire::ack;
  close(StreamError::none);
}

std::string_view Tcb::state_name() const {
  switch (phase_) {
    case Phase::syn_sent: return "SYN-SENT";
    case Phase::syn_received: return "SYN-RECEIVED";
    case Phase::closed: return remains().time_wait ? "TIME-WAIT" : "CLOSED";
    case Phase::synchronized: break;
  }
  if (!closing()) return receiver_.finished() ? "CLOSE-WAIT" : "ESTABLISHED";
  if (receiver_.finished()) return closed_first_ ? "CLOSING" : "LAST-ACK";
  return fin_acked() ? "FIN-WAIT-2" : "FIN-WAIT-1";
}

Remains Tcb::remains() const {
  const bool given_up = error_ != StreamError::none && error_ != StreamError::reset;
  return {error_ == StreamError::none && closed_first_,
          given_up,
          marks_,
          irs_,
          iss_ + sender_.acked(),
          iss_ + sender_.next(),
          irs_ + receiver_.next(),
          clock_};
}

}  // namespace syngate::tcp
