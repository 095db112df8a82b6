// Finds the connection for a frame, or opens one as the gate has admitted it.
#include "engine/core.hpp"
#include "wire/parse.hpp"

namespace syngate::engine {

using tcp::Counter;

namespace {

std::optional<sg_admission> admission_of(Bytes frame) {
  if (frame.size() < sizeof(sg_admission) ||
      wire::load16(&frame[offsetof(sg_admission, mark)]) != SG_ADMISSION_MARK) {
    return std::nullopt;
  }
  sg_admission admission;
  std::memcpy(&admission, frame.data(), sizeof admission);
  return admission;
}

bool has(const sg_admission& admission, sg_admission_flag flag) {
  return (admission.flags & flag) != 0;
}

// The gate leaves the checksum to us, so its verdict is held against the verified segment.
bool opens(const sg_admission& admission, const wire::Segment& segment) {
  const auto flags = segment.flags & (wire::syn | wire::ack | wire::rst);
  if (admission.kind == SG_ADMIT_COOKIE) return flags == wire::ack;
  return admission.kind != SG_ADMIT_STRAY && flags == wire::syn;
}

// After TIME-WAIT, a connection starts beyond the numbers of the old one (RFC 9293 3.6.1). The gate
// frees a Fast Open slot only by its own number, which therefore stays if timestamps tell the two
// connections apart (RFC 6191).
wire::Seq choose_iss(const wire::Segment& syn, const sg_admission& admission,
                     const std::optional<tcp::Remains>& old) {
  const wire::Seq iss{admission.iss};
  if (!old || iss - old->send_next > 0) return iss;
  if (admission.kind == SG_ADMIT_FASTOPEN && syn.options.timestamps && old->clock.agreed())
    return iss;
  return old->send_next + (65'536 + (iss.value & 0xffffff));
}

}  // namespace

void Core::receive(Bytes frame) {
  auto admission = admission_of(frame);
  const Bytes ethernet = frame.subspan(admission ? sizeof(sg_admission) : 0);
  const auto checksum = admission && has(*admission, SG_ADMIT_F_INTACT) ? wire::TcpChecksum::trusted
                                                                        : wire::TcpChecksum::verify;
  if (admission && admission->kind == SG_ADMIT_NOTHING) admission.reset();
  wire::Segment segment;
  wire::IcmpError error;
  switch (wire::parse_frame(ethernet, segment, error, checksum)) {
    case wire::Parsed::segment:
      // A reply could go back to this group. The gate checks only the frames of unknown flows.
      if ((segment.link.source[0] & 1) != 0) return context_.count(Counter::drop_malformed);
      return receive_segment(segment, admission ? &*admission : nullptr, frame);
    case wire::Parsed::icmp_error: return receive_error(error, frame);
    case wire::Parsed::bad_checksum: return context_.count(Counter::drop_checksum);
    default: return context_.count(Counter::drop_malformed);
  }
}

bool Core::hand_over(std::optional<WorkerId> owner, Bytes frame) {
  if (!owner || *owner == worker_) return false;
  const bool taken = environment_.device.hand_over(*owner, frame);
  context_.count(taken ? Counter::handed_over : Counter::drop_hand_over);
  return true;
}

void Core::receive_error(const wire::IcmpError& error, Bytes frame) {
  if (Leg* const leg = legs_.find(error.flow)) {
    auto& connection = leg->owner();
    leg->tcb().receive(error);
    connection.after_input(*leg);
    wake(connection);
  } else if (!hand_over(environment_.gate.owner(error.flow), frame)) {
    context_.count(Counter::icmp_ignored);
  }
}

void Core::receive_segment(const wire::Segment& segment, const sg_admission* admission,
                           Bytes frame) {
  if (Leg* const leg = legs_.find(segment.flow)) {
    context_.count(Counter::segments_received);
    auto& connection = leg->owner();
    prefetch_whole(connection);
    leg->receive(segment);
    connection.after_input(*leg);
    return wake(connection);
  }
  closed_.prefetch(segment.flow);
  if (hand_over(environment_.gate.owner(segment.flow), frame)) return;

  const bool opening = admission != nullptr && opens(*admission, segment);
  const auto irs = opening ? std::optional(wire::Seq{admission->irs}) : std::nullopt;
  const auto [taken, reopened] = closed_.receive(segment, irs);
  // A join goes on to its connection's worker, once the flow's earlier life is over.
  const auto& join = segment.options.mptcp.join_syn;
  if (!taken && opening && admission->kind == SG_ADMIT_JOIN && join &&
      !tokens_.contains(join->token) &&
      hand_over(environment_.gate.token_owner(join->token), frame)) {
    return;
  }
  context_.count(Counter::segments_received);
  if (taken) return;
  if (!opening) {
    if (admission != nullptr && admission->kind == SG_ADMIT_STRAY)
      return refuse(segment, *admission);
    return context_.count(Counter::drop_no_flow);
  }
  if (admission->kind == SG_ADMIT_COOKIE) return open_from_cookie(segment, *admission);
  open(segment, *admission, reopened);
}

void Core::open(const wire::Segment& syn, const sg_admission& admission,
                const std::optional<tcp::Remains>& reopened) {
  const auto iss = choose_iss(syn, admission, reopened);
  if (!tcp::has_usable_mss(syn)) {
    context_.count(Counter::refused_tiny_mss);
    refuse(syn, admission);
  } else if (admission.kind == SG_ADMIT_JOIN) {
    open_join(syn, admission, iss);
  } else {
    open_from_syn(syn, admission, iss);
  }
  if (reopened) keep_time_wait(syn.flow, *reopened);
}

// TIME-WAIT returns if the SYN that ended it comes to nothing (RFC 9293 3.6.1).
void Core::keep_time_wait(const Flow& flow, const tcp::Remains& remains) {
  if (Leg* const leg = legs_.find(flow)) {
    leg->displaced = std::make_unique<tcp::Remains>(remains);
  } else if (environment_.gate.adopt(flow)) {
    closed_.add(flow, FlowRole::passive, remains);
  }
}

void Core::refuse(const wire::Segment& segment, const sg_admission& admission,
                  const wire::OptionWriter& options) {
  const bool known = admission.service < listeners_.size();
  responder_.reset(segment, known ? marks_of(listeners_[admission.service].options) : wire::Marks{},
                   options);
}

// A connection that is refused for want of room gets no answer, so that its client tries again.
Connection* Core::admit(const wire::Segment& segment, const sg_admission& admission) {
  auto refusal = Counter::refused_connections;
  if (acceptor(admission.service) == nullptr) {
    refusal = Counter::refused_no_listener;
    refuse(segment, admission);
  } else if (admission.kind == SG_ADMIT_SYN && half_open_ >= limits_.half_open) {
    refusal = Counter::refused_half_open;
  } else if (!context_.pool.has_room_for_connection()) {
    refusal = Counter::refused_memory;
  } else if (connection_count_ >= limits_.connections) {
    displace_silent();
  } else if (environment_.gate.adopt(segment.flow)) {
    return &make_connection(admission.service, listeners_[admission.service].options, segment.flow,
                            FlowRole::passive);
  }
  context_.count(refusal);
  return nullptr;
}

mptcp::Session* Core::offer_mptcp(Connection& connection, const sg_admission& admission) {
  if (!has(admission, SG_ADMIT_F_MPTCP)) return nullptr;
  const mptcp::Key key(admission.mptcp_key);
  if (!environment_.gate.claim_token(key.token)) {
    context_.count(Counter::mptcp_token_collisions);
    context_.count(Counter::mptcp_fallback);
    return nullptr;
  }
  tokens_[key.token] = &connection;
  return &connection.start_mptcp(key, listeners_[admission.service].options.mptcp);
}

void Core::open_from_syn(const wire::Segment& syn, const sg_admission& admission, wire::Seq iss) {
  Connection* const connection = admit(syn, admission);
  if (connection == nullptr) return;
  const auto& options = listeners_[admission.service].options;
  const bool fastopen = admission.kind == SG_ADMIT_FASTOPEN;
  auto& leg = connection->add_leg(
      syn.flow, iss, fastopen ? options.fastopen_timeout : options.handshake_timeout, &syn.link);
  set_pending(leg, fastopen ? Leg::Pending::fastopen : Leg::Pending::handshake);

  // Without a cookie nothing shows that the source is real, so no data goes there yet.
  const auto& offered = syn.options.fastopen;
  const bool proven = options.fastopen_cookie;
  tcp::Accepting how{fastopen, options.fastopen_early_reply && proven};
  if (has(admission, SG_ADMIT_F_NEW_COOKIE)) {
    how.cookie = {{}, sizeof admission.fastopen_cookie, offered && offered->experimental};
    std::ranges::copy(admission.fastopen_cookie, how.cookie->bytes.begin());
  }
  leg.tcb().accept_syn(syn, how);

  const auto& signals = syn.options.mptcp;
  if (signals.malformed && options.mptcp.enabled) context_.count(Counter::mptcp_bad_option);
  if (!signals.capable || signals.capable->sender_key) return;
  if (auto* const session = offer_mptcp(*connection, admission)) session->on_syn(*signals.capable);
}

void Core::open_from_cookie(const wire::Segment& segment, const sg_admission& admission) {
  Connection* const connection = admit(segment, admission);
  if (connection == nullptr) return;
  connection->mark_stateless();
  auto& leg = connection->add_leg(segment.flow, {admission.iss}, {}, &segment.link);
  if (segment.options.mptcp.present) offer_mptcp(*connection, admission);
  tcp::Remembered cookie{{admission.irs}, admission.peer_mss, {}, has(admission, SG_ADMIT_F_SACK)};
  if (has(admission, SG_ADMIT_F_SCALE))
    cookie.window_scale = std::min<__u8>(admission.peer_scale, 14);
  leg.tcb().accept_cookie(cookie);
  leg.receive(segment);
  connection->after_input(leg);
}

void Core::open_join(const wire::Segment& syn, const sg_admission& admission, wire::Seq iss) {
  const auto& option = syn.options.mptcp.join_syn;
  if (!option) return context_.count(Counter::mptcp_bad_option);
  const auto found = tokens_.find(option->token);
  if (found == tokens_.end() || !found->second->session()->accepts_join(syn.flow.local)) {
    context_.count(Counter::mptcp_joins_refused);
    wire::OptionWriter options;
    wire::write_reset_reason(options, found == tokens_.end() ? wire::ResetReason::protocol_error
                                                             : wire::ResetReason::prohibited);
    return refuse(syn, admission, options);
  }
  if (half_open_joins_ >= limits_.half_open_joins || !environment_.gate.adopt(syn.flow)) {
    return context_.count(Counter::mptcp_joins_refused);
  }
  auto& connection = *found->second;
  auto& leg = connection.add_leg(syn.flow, iss, join_timeout, &syn.link);
  set_pending(leg, Leg::Pending::join);
  connection.session()->accept_join(leg.tcb(), *option);
  leg.tcb().accept_syn(syn, {});
  wake(connection);
}

}  // namespace syngate::engine
