#include "engine/connection.hpp"

#include "engine/fastopen_client.hpp"
#include "wire/prefix.hpp"

namespace syngate::engine {
namespace {

using tcp::Counter;

Counter closing_counter(StreamError error) {
  switch (error) {
    case StreamError::none: return Counter::closed_orderly;
    case StreamError::refused: return Counter::closed_refused;
    case StreamError::unreachable: return Counter::closed_unreachable;
    case StreamError::reset: return Counter::closed_reset;
    case StreamError::timed_out: return Counter::closed_timed_out;
    case StreamError::protocol: return Counter::closed_protocol;
    case StreamError::exhausted: return Counter::refused_connections;
    case StreamError::aborted: break;
  }
  return Counter::closed_aborted;
}

SubflowReport report_on(const tcp::Tcb& tcb, bool backup) {
  const auto& sender = tcb.sender();
  const auto& receiver = tcb.receiver();
  const auto bytes = [](tcp::Position next, bool fin) {
    return static_cast<std::uint64_t>(next - fin - tcp::first_position);
  };
  return {.flow = tcb.flow(),
          .state = tcb.state_name(),
          .backup = backup,
          .rtt = sender.rtt().srtt(),
          .congestion = sender.algorithm(),
          .congestion_window = static_cast<std::uint32_t>(sender.cwnd()),
          .pacing_rate = static_cast<std::uint64_t>(sender.pacing_rate() * 1e6),
          .mss = tcb.transmitter().mss(),
          .bytes_sent = bytes(sender.snd_nxt(), sender.fin_sent()),
          .bytes_received = bytes(receiver.rcv_nxt(), receiver.fin_received()),
          .retransmissions = sender.retransmissions()};
}

}  // namespace

Connection::Connection(Resources& resources, ServiceId service, const StreamOptions& options,
                       const Flow& flow, FlowRole role)
    : resources_(resources),
      streams_(resources.context),
      stream_(*this, streams_, role),
      flow_(flow),
      made_at_(resources.context.now),
      keepalive_(options.keepalive),
      service_(service),
      mss_(options.mss),
      marks_(marks_of(options)),
      congestion_(options.congestion),
      role_(role) {
  streams_.user_timeout.set_policy(options.uto);
}

Connection::~Connection() {
  abort(StreamError::aborted);
  while (!legs_.empty()) drop_leg(0);
}

Leg& Connection::add_leg(const Flow& flow, wire::Seq iss, Duration handshake_timeout,
                         const wire::Segment* first) {
  const tcp::TcbConfig config{.flow = flow,
                              .iss = iss,
                              .timestamp_offset = resources_.secrets.timestamp_offset(flow),
                              .congestion = congestion_,
                              .keepalive = keepalive_,
                              .handshake_timeout = handshake_timeout,
                              .marks = marks_};
  auto& leg = legs_.add(std::make_unique<Leg>(*this, resources_.environment, resources_.context,
                                              plain_carrier_, config, first, mss_));
  resources_.flows.insert(leg);
  return leg;
}

tcp::Tcb* Connection::add_active_leg(const Address& local, const Endpoint& remote,
                                     Duration timeout) {
  const auto flow = resources_.flows.open_active(local, remote);
  if (!flow) return nullptr;
  const auto iss = resources_.secrets.initial_sequence(*flow, resources_.context.now);
  return &add_leg(*flow, iss, timeout, nullptr).tcb();
}

void Connection::connect(const ConnectOptions& options) {
  SYNGATE_CHECK(role_ == FlowRole::active && legs_.empty());
  const auto& [remote, port] = flow_.remote;
  if (is_multicast(remote) || is_unspecified(remote) || port == 0) {
    return abort(StreamError::unreachable);
  }
  const auto source = options.source ? options.source : source_for(remote);
  if (!source || source->is_v4() != remote.is_v4() ||
      !resources_.environment.network.has_address(*source)) {
    return abort(StreamError::unreachable);
  }
  tcp::Tcb* const tcb = add_active_leg(*source, flow_.remote, options.connect_timeout);
  if (tcb == nullptr) return abort(StreamError::exhausted);
  flow_ = tcb->flow();
  tcp::ActiveOpen how{.ecn = options.ecn, .fail_on_soft_error = options.fail_on_soft_error};
  uses_cookie_cache_ = options.fastopen;
  if (options.fastopen) {
    plan_fastopen(resources_.environment.cookies, resources_.context, flow_, options.fastopen_wait,
                  how);
  }
  tcb->connect(how);
  if (options.mptcp.enabled) start_mptcp(mptcp::SessionKey(random()), options.mptcp);
}

mptcp::MptcpSession& Connection::start_mptcp(const mptcp::SessionKey& key,
                                             const MptcpOptions& options) {
  SYNGATE_CHECK(state_ == State::opening && !session_);
  const auto role = role_ == FlowRole::passive ? mptcp::Role::server : mptcp::Role::client;
  mptcp::PathProvider& provider = *this;
  session_ = std::make_unique<mptcp::MptcpSession>(resources_.context, streams_, provider,
                                                   legs_.first(), role, key, options);
  return *session_;
}

tcp::Tcb* Connection::open_subflow(const Address& local, const Endpoint& remote) {
  tcp::Tcb* const tcb = add_active_leg(local, remote, join_timeout);
  if (tcb != nullptr) tcb->connect({});
  return tcb;
}

void Connection::after_input(Leg& leg) {
  stream_.prefetch_handler();
  auto& tcb = leg.tcb();
  if (tcb.ever_synchronized()) {
    resources_.flows.end_handshake(leg);
    if (!connected()) on_first_handshake_end(tcb);
  }
  // The flow must be free at once for a SYN that follows in the same batch.
  if (tcb.closed() && tcb.flush()) drop_finished_legs();
  wake();
}

// Also for a handshake that has failed.
void Connection::on_first_handshake_end(const tcp::Tcb& tcb) {
  if (tcb.ever_synchronized()) {
    transition(state_, {State::opening}, State::connected);
    if (role_ == FlowRole::active) resources_.context.count(Counter::opened_outgoing);
  }
  fastopen_ = tcb.handshake().fastopen().data_accepted > 0;
  if (uses_cookie_cache_) learn_fastopen(resources_.environment.cookies, resources_.context, tcb);
}

void Connection::on_time() {
  for (const auto& leg : legs_) leg->tcb().on_time();
  if (session_) session_->on_time();
  if (orphan_timer_.deadline() <= resources_.context.now) abort(StreamError::timed_out);
  wake();
}

Instant Connection::deadline() const {
  if (legs_.empty()) return never;
  Instant first = std::min(orphan_timer_.deadline(), session_ ? session_->deadline() : never);
  for (const auto& leg : legs_) first = std::min(first, leg->tcb().deadline());
  return first;
}

void Connection::set_keepalive(std::chrono::seconds idle) {
  keepalive_ = std::clamp<std::chrono::seconds>(idle, {}, decltype(keepalive_)::max());
  for (const auto& leg : legs_) leg->tcb().set_keepalive(keepalive_);
  wake();
}

void Connection::abort(StreamError error) {
  orphan_timer_.stop();
  if (session_) session_->abort(error);
  for (const auto& leg : legs_) leg->tcb().abort(error);
  end(error);
  wake();
}

// A Fast Open request is offered at once, and any other connection after its handshake.
void Connection::offer_to_acceptor() {
  if (!connected()) {
    if (legs_.empty() || legs_[0].state() != Leg::State::half_open_fastopen) return;
    fastopen_ = legs_.first().handshake().fastopen().data_accepted > 0;
  }
  if (error_ != StreamError::none && stream_.readable() == 0) return;
  Acceptor* const acceptor = resources_.listeners.acceptor(service_);
  if (acceptor == nullptr) return abort(StreamError::aborted);
  resources_.context.count(!connected() || fastopen_ ? Counter::opened_fastopen
                           : stateless_              ? Counter::opened_cookie
                                                     : Counter::opened_stateful);
  stream_.hand_to(*acceptor);
}

void Connection::serve_application() {
  if (!stream_.accepted()) offer_to_acceptor();
  if (stream_.orphaned() && !legs_.empty() && !ended()) {
    stream_.consume(stream_.readable());
    orphan_timer_.update(streams_.out, legs_.first().user_timeout(), resources_.context.now);
  }
  stream_.notify(resources_.context.pool);
}

std::optional<Wait> Connection::take_turn() {
  auto& context = resources_.context;
  drop_finished_legs();
  if (state_ == State::connected) {
    timeout_grant_.review(streams_.user_timeout, flow_.remote.address, resources_.timeout_budget,
                          context);
  }
  if (multipath()) session_->free_acknowledged();
  legs_.size_buffers(streams_, connected());
  serve_application();
  const auto sent_before = context.counters[Counter::segments_sent];
  const bool flushed = session_ ? session_->flush() : legs_.empty() || legs_.first().flush();

  bool waits_for_network = false;
  for (const auto& leg : legs_) {
    if (leg->unreachable()) leg->tcb().close(StreamError::unreachable);
    waits_for_network |= leg->waits_for_network();
  }
  const auto count = legs_.size();
  drop_finished_legs();
  if (stream_.has_news() || (legs_.size() != count && !legs_.empty())) return Wait::turn;
  if (legs_.empty()) return stream_.held() ? std::optional(Wait::event) : std::nullopt;
  // A leg with no next hop fails every flush, and another turn would not change that.
  const bool sent = context.counters[Counter::segments_sent] != sent_before;
  if (!flushed && (sent || !waits_for_network || resources_.device_full())) return Wait::turn;
  if (waits_for_network) return Wait::network;
  return stream_.waits_for_memory() ? Wait::memory : Wait::event;
}

void Connection::drop_finished_legs() {
  for (auto index = legs_.size(); index-- > 0;) {
    auto& leg = legs_[index];
    if (!leg.tcb().finished() && !(leg.tcb().closed() && leg.waits_for_network())) continue;
    if (session_ && session_->keeps(leg.tcb())) {
      resources_.flows.retire(leg);
    } else {
      drop_leg(index);
    }
  }
}

void Connection::drop_leg(std::size_t index) {
  auto& leg = legs_[index];
  const auto& tcb = leg.tcb();
  if (!connected()) on_first_handshake_end(tcb);
  if (uses_cookie_cache_) learn_path_mtu(resources_.environment.cookies, tcb);
  if (session_) session_->remove(tcb);
  resources_.flows.retire(leg);
  auto error = tcb.error();
  const bool was_join = session_ && tcb.flow() != flow_;
  legs_.erase(index);
  if (!legs_.empty() && (multipath() || was_join)) return;
  if (session_ && session_->error() != StreamError::none) error = session_->error();
  if (connected() && error == StreamError::refused) error = StreamError::reset;
  end(error == StreamError::none && !streams_.complete() ? StreamError::reset : error);
}

// The first cause counts.
void Connection::end(StreamError error) {
  if (ended()) return;
  state_ = connected() ? State::ended : State::failed;
  error_ = streams_.complete() ? StreamError::none : error;
  if (stream_.accepted() || connected()) resources_.context.count(closing_counter(error_));
  streams_.in.abandon();
  streams_.out.abandon();
  timeout_grant_.release(flow_.remote.address, resources_.timeout_budget);
  if (session_ && role_ == FlowRole::passive) {
    resources_.tokens.release(session_->capable().local_key().token);
  }
}

// Bytes behind a gap, or of an unfinished mapping, count although they have not reached the stream.
bool Connection::silent() const {
  const auto& in = streams_.in;
  return role_ == FlowRole::passive && !ended() && in.next() == tcp::stream_start && !in.ended() &&
         streams_.out.untouched() && !streams_.out.closed() && legs_.received_nothing();
}

StreamFacts Connection::facts() const {
  const auto& timeout = streams_.user_timeout;
  unsigned subflows = 0;
  for (const auto& leg : legs_) subflows += leg->tcb().synchronized() || legs_.size() == 1;
  // A server that has a Fast Open SYN reports the MPTCP that it has agreed to.
  const bool mptcp =
      multipath() && (role_ == FlowRole::passive ||
                      session_->capable().state() != mptcp::CapableHandshake::State::waiting);
  const auto& in = streams_.in;
  const auto until = in.ended() ? std::min(urgent_end(), in.next()) : urgent_end();
  const auto urgent = until - in.next() + static_cast<std::int64_t>(in.readable());
  return {.flow = flow_,
          .fastopen = fastopen_,
          .mptcp = mptcp,
          .stateless = stateless_,
          .uto = timeout.policy().has_value(),
          .subflows = subflows,
          .user_timeout = legs_.empty() ? timeout.value({}) : legs_.first().user_timeout(),
          .peer_timeout = timeout.remote(),
          .rtt = legs_.rtt(),
          .soft_error = legs_.soft_error(),
          .urgent = static_cast<std::uint64_t>(std::max<std::int64_t>(urgent, 0))};
}

ConnectionReport Connection::report() const {
  ConnectionReport report{.service = service_,
                          .outgoing = role_ == FlowRole::active,
                          .facts = facts(),
                          .age = resources_.context.now - made_at_,
                          .unread = stream_.readable(),
                          .unacknowledged = stream_.unacknowledged()};
  for (const auto& leg : legs_) {
    report.subflows.push_back(
        report_on(leg->tcb(), multipath() && session_->is_backup(leg->tcb())));
  }
  return report;
}

}  // namespace syngate::engine
