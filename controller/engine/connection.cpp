// A connection's life: its legs, its turns and its end.
#include "engine/connection.hpp"

#include "engine/core.hpp"
#include "engine/fastopen_client.hpp"
#include "wire/prefix.hpp"

namespace syngate::engine {
namespace {

using namespace std::chrono_literals;
using tcp::Counter;

// How long a dropped stream waits for the peer's end after its own was acknowledged.
constexpr Duration orphan_linger = 60s;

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

}  // namespace

Connection::Connection(Core& core, ServiceId service, const StreamOptions& options,
                       const Flow& flow, FlowRole role)
    : core_(core),
      streams_(core.context()),
      flow_(flow),
      made_at_(core.context().now),
      keepalive_(options.keepalive),
      service_(service),
      marks_(marks_of(options)),
      congestion_(options.congestion),
      role_(role),
      holder_(role == FlowRole::active ? Holder::application : Holder::listener) {
  streams_.user_timeout.set_policy(options.uto);
}

Connection::~Connection() {
  fail(StreamError::aborted);
  while (alive()) drop_leg(0);
}

Leg& Connection::add_leg(const Flow& flow, wire::Seq iss, Duration handshake_timeout,
                         const wire::LinkHeader* arrived_by) {
  const tcp::Opening opening{flow,        iss,        core_.secrets().timestamp_offset(flow),
                             congestion_, keepalive_, handshake_timeout,
                             marks_};
  auto& leg = *legs_.emplace_back(std::make_unique<Leg>(*this, core_.environment(), core_.context(),
                                                        plain_carrier_, opening, arrived_by));
  core_.insert(leg);
  return leg;
}

tcp::Tcb* Connection::add_active_leg(const Address& local, const Endpoint& remote,
                                     Duration timeout) {
  const auto flow = core_.open_flow(local, remote);
  if (!flow) return nullptr;
  const auto iss = core_.secrets().initial_sequence(*flow, core_.context().now);
  return &add_leg(*flow, iss, timeout, nullptr).tcb();
}

void Connection::connect(const ConnectOptions& options) {
  const auto& [remote, port] = flow_.remote;
  if (is_multicast(remote) || is_unspecified(remote) || port == 0) {
    return fail(StreamError::unreachable);
  }
  const auto source = options.source ? options.source : source_for(remote);
  if (!source || source->is_v4() != remote.is_v4() ||
      !core_.environment().network.has_address(*source)) {
    return fail(StreamError::unreachable);
  }
  tcp::Tcb* const tcb = add_active_leg(*source, flow_.remote, options.connect_timeout);
  if (tcb == nullptr) return fail(StreamError::exhausted);
  flow_ = tcb->flow();
  tcp::Connecting how{.ecn = options.ecn, .fail_on_soft_error = options.fail_on_soft_error};
  uses_cookie_cache_ = options.fastopen;
  if (options.fastopen) {
    plan_fastopen(core_.environment().cookies, core_.context(), flow_, options.fastopen_wait, how);
  }
  tcb->connect(how);
  if (options.mptcp.enabled) start_mptcp(mptcp::Key(random()), options.mptcp);
}

mptcp::Session& Connection::start_mptcp(const mptcp::Key& key, const MptcpOptions& options) {
  holds_token_ = role_ == FlowRole::passive;
  session_ = std::make_unique<mptcp::Session>(
      core_.context(), streams_, static_cast<mptcp::Host&>(*this), legs_.front()->tcb(),
      holds_token_ ? mptcp::Role::server : mptcp::Role::client, key, options);
  return *session_;
}

tcp::Tcb* Connection::open_subflow(const Address& local, const Endpoint& remote) {
  tcp::Tcb* const tcb = add_active_leg(local, remote, join_timeout);
  if (tcb != nullptr) tcb->connect({});
  return tcb;
}

std::optional<Address> Connection::source_for(const Address& remote) {
  return core_.environment().network.source_for(remote);
}

bool Connection::withdrawn(const Address& local) { return core_.withdrawn(local); }

std::uint64_t Connection::random() { return core_.secrets().random(); }

void Connection::after_input(Leg& leg) {
  __builtin_prefetch(handler_);
  auto& tcb = leg.tcb();
  if (tcb.ever_synchronized()) {
    leg.displaced.reset();
    if (leg.pending != Leg::Pending::none) core_.set_pending(leg, Leg::Pending::none);
    if (!handshake_reviewed_) on_first_handshake_end(tcb);
  }
  // The flow must be free at once for a SYN that follows in the same batch.
  if (tcb.closed() && tcb.flush()) drop_finished_legs();
}

void Connection::on_first_handshake_end(const tcp::Tcb& tcb) {
  handshake_reviewed_ = true;
  connected_ = tcb.ever_synchronized();
  fastopen_ = tcb.handshake().data_accepted > 0;
  if (connected_ && role_ == FlowRole::active) core_.context().count(Counter::opened_outgoing);
  if (uses_cookie_cache_) learn_fastopen(core_.environment().cookies, core_.context(), tcb);
}

void Connection::on_time() {
  for (const auto& leg : legs_) leg->tcb().on_time();
  if (session_) session_->on_time();
  if (orphan_until_ <= core_.context().now) fail(StreamError::timed_out);
}

Instant Connection::deadline() const {
  if (!alive()) return never;
  Instant first = std::min(orphan_until_, session_ ? session_->deadline() : never);
  for (const auto& leg : legs_) first = std::min(first, leg->tcb().deadline());
  return first;
}

bool Connection::silent() const {
  // Bytes behind a gap, or of an unfinished mapping, have not reached the stream.
  const auto has_only_syn = [](const auto& leg) {
    return leg->tcb().receiver().next() <= 1 && leg->tcb().receiver().ahead().empty();
  };
  const auto& in = streams_.in;
  const auto& out = streams_.out;
  return role_ == FlowRole::passive && !concluded_ && in.next() == 0 && !in.ended() &&
         out.end() == 0 && !out.closed() && std::ranges::all_of(legs_, has_only_syn);
}

void Connection::on_addresses_changed() {
  if (session_) session_->check_addresses();
}

void Connection::follow_policy(const std::optional<UtoPolicy>& policy) {
  if (own_policy_ || streams_.user_timeout.policy() == policy) return;
  streams_.user_timeout.set_policy(policy);
  core_.wake(*this);
}

void Connection::fail(StreamError error) {
  orphan_until_ = never;
  if (session_) session_->abort(error);
  for (const auto& leg : legs_) leg->tcb().abort(error);
  conclude(error);
}

void Connection::review_user_timeout() {
  auto& timeout = streams_.user_timeout;
  const auto wanted = timeout.extension_wanted();
  if (!connected_ || concluded_ || std::exchange(extension_reviewed_, wanted) == wanted) return;
  auto& budget = core_.timeout_budget();
  if (holds_long_timeout_) budget.release(flow_.remote.address);
  holds_long_timeout_ = wanted > 0s && budget.acquire(flow_.remote.address);
  const auto granted = holds_long_timeout_ ? core_.affordable_timeout(wanted) : 0s;
  if (granted < wanted) core_.context().count(Counter::uto_limited);
  timeout.grant(granted);
}

// The data of a fast subflow waits in the buffers for as long as the slowest one takes.
void Connection::size_buffers() {
  Duration slowest{};
  std::int64_t peer_window = 0;
  for (const auto& leg : legs_) {
    slowest = std::max(slowest, leg->tcb().sender().rtt().smoothed());
    peer_window = std::max(peer_window, leg->tcb().peer_window());
  }
  std::int64_t in_flight = 0;
  for (const auto& leg : legs_) {
    const auto& sender = leg->tcb().sender();
    const auto rounds =
        legs_.size() > 1 && sender.rtt().known() ? slowest / sender.rtt().smoothed() : 1;
    in_flight += sender.window().size() * std::min<std::int64_t>(rounds, 4);
  }
  last_rtt_ = slowest;
  if (connected_) streams_.out.fit(in_flight, peer_window);
  // A server that was stateless and has sent nothing has no measurement; most paths are shorter.
  streams_.in.tune(slowest > 0us ? slowest : 100ms);
}

void Connection::hand_to_listener() {
  if (!connected_) {
    if (!alive() || legs_.front()->pending != Leg::Pending::fastopen) return;
    fastopen_ = legs_.front()->tcb().handshake().data_accepted > 0;
  }
  if (error_ != StreamError::none && readable() == 0) return;
  Acceptor* const acceptor = core_.acceptor(service_);
  if (acceptor == nullptr) return fail(StreamError::aborted);
  core_.context().count(!connected_ || fastopen_ ? Counter::opened_fastopen
                        : stateless_             ? Counter::opened_cookie
                                                 : Counter::opened_stateful);
  holder_ = Holder::application;
  acceptor->on_accept(StreamPtr(this));
}

Connection::Seen Connection::current() const {
  return {streams_.in.next(),
          urgent_until(),
          streams_.in.ended(),
          connected_,
          delivered(),
          unacknowledged() == 0,
          error_ != StreamError::none,
          soft_error(),
          streams_.user_timeout.remote()};
}

void Connection::tell_application() {
  if (holder_ == Holder::listener) hand_to_listener();
  if (holder_ == Holder::nobody && alive() && !concluded_) {
    consume(readable());
    // A peer that takes nothing, or never ends its side, does not hold the memory for ever.
    const auto acked = streams_.out.acked() + delivered();
    if (std::exchange(orphan_acked_, acked) != acked || orphan_until_ == never) {
      orphan_until_ =
          core_.context().now + (delivered() ? orphan_linger : legs_.front()->tcb().user_timeout());
    }
  }
  if (handler_ == nullptr) return;
  const auto& out = streams_.out;
  if (writer_waits_ && out.has_room() && core_.context().pool.grants(out.next_claim())) {
    writer_waits_ = false;
    call_due_ = true;
  }
  const auto now = current();
  if (std::exchange(seen_, now) != now || call_due_) {
    call_due_ = false;
    handler_->on_ready(*this);
  }
}

bool Connection::flush() {
  if (session_) return session_->flush();
  return !alive() || legs_.front()->tcb().flush();
}

Connection::Wait Connection::take_turn() {
  drop_finished_legs();
  review_user_timeout();
  if (multipath()) session_->free_acknowledged();
  size_buffers();
  tell_application();
  const auto sent_before = core_.context().counters[Counter::segments_sent];
  const bool flushed = flush();

  bool waits_for_network = false;
  for (const auto& leg : legs_) {
    if (leg->unreachable()) leg->tcb().close(StreamError::unreachable);
    waits_for_network |= leg->waits_for_network();
  }
  const auto count = legs_.size();
  drop_finished_legs();
  const bool news =
      handler_ != nullptr && (call_due_ || seen_.failed != (error_ != StreamError::none));
  if (news || (legs_.size() != count && alive())) return Wait::turn;
  if (!alive()) return holder_ == Holder::application ? Wait::event : Wait::nothing_left;
  // A leg with no next hop fails every flush, which is no reason to come back.
  const bool sent = core_.context().counters[Counter::segments_sent] != sent_before;
  if (!flushed && (sent || !waits_for_network || core_.device_full())) return Wait::turn;
  if (waits_for_network) return Wait::network;
  return writer_waits_ && streams_.out.has_room() ? Wait::memory : Wait::event;
}

void Connection::drop_finished_legs() {
  for (auto index = legs_.size(); index-- > 0;) {
    auto& leg = *legs_[index];
    if (!leg.tcb().finished() && !(leg.tcb().closed() && leg.waits_for_network())) continue;
    if (session_ && session_->keeps(leg.tcb())) {
      core_.retire(leg);
    } else {
      drop_leg(index);
    }
  }
}

void Connection::drop_leg(std::size_t index) {
  auto& leg = *legs_[index];
  const auto& tcb = leg.tcb();
  if (!handshake_reviewed_) on_first_handshake_end(tcb);
  if (uses_cookie_cache_) learn_path_mtu(core_.environment().cookies, tcb);
  if (session_) session_->remove(tcb);
  core_.retire(leg);
  auto error = tcb.error();
  const bool was_join = session_ && session_->plain() && tcb.flow() != flow_;
  legs_.erase(legs_.begin() + static_cast<std::ptrdiff_t>(index));
  if (alive() && (multipath() || was_join)) return;
  if (session_ && session_->aborted()) error = session_->error();
  if (connected_ && error == StreamError::refused) error = StreamError::reset;
  conclude(error == StreamError::none && !streams_.complete() ? StreamError::reset : error);
}

void Connection::conclude(StreamError error) {
  if (std::exchange(concluded_, true)) return;
  error_ = streams_.complete() ? StreamError::none : error;
  if (accepted() || connected_) core_.context().count(closing_counter(error_));
  streams_.in.abandon();
  streams_.out.abandon();
  if (std::exchange(holds_long_timeout_, false))
    core_.timeout_budget().release(flow_.remote.address);
  if (std::exchange(holds_token_, false)) core_.release_token(session_->local_key().token);
}

ConnectionReport Connection::report() const {
  ConnectionReport report{service_,   role_ == FlowRole::active,
                          facts(),    core_.context().now - made_at_,
                          readable(), unacknowledged()};
  for (const auto& leg : legs_) {
    const auto& tcb = leg->tcb();
    const auto& sender = tcb.sender();
    report.subflows.push_back(
        {tcb.flow(), tcb.state_name(), multipath() && session_->is_backup(tcb),
         sender.rtt().smoothed(), static_cast<std::uint32_t>(sender.window().size()), tcb.mss(),
         static_cast<std::uint64_t>(sender.next() - 1 - tcb.fin_sent()),
         static_cast<std::uint64_t>(tcb.receiver().next() - 1 - tcb.receiver().finished()),
         tcb.retransmissions()});
  }
  return report;
}

}  // namespace syngate::engine
