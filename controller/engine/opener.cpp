#include "engine/opener.hpp"

#include <cstring>

namespace syngate::engine {

using tcp::Counter;

namespace {

bool has(const sg_admission& admission, sg_admission_flag flag) {
  return (admission.flags & flag) != 0;
}

// After TIME-WAIT, a connection starts beyond the numbers of the old one (RFC 9293 3.6.1). But the
// gate frees a Fast Open slot only for an ACK of the ISS that it chose. So that ISS is kept if
// timestamps tell the two connections apart (RFC 6191).
wire::Seq choose_iss(const wire::Segment& syn, const sg_admission& admission,
                     const std::optional<tcp::FinalState>& old) {
  const wire::Seq iss{admission.iss};
  if (!old || iss - old->snd_nxt > 0) return iss;
  if (admission.kind == SG_ADMIT_FASTOPEN && syn.options.timestamps && old->clock.agreed()) {
    return iss;
  }
  return old->snd_nxt + (65'536 + (iss.value & 0xffffff));
}

}  // namespace

std::optional<sg_admission> admission_of(Bytes frame) {
  if (frame.size() < sizeof(sg_admission) ||
      wire::load16(&frame[offsetof(sg_admission, mark)]) != SG_ADMISSION_MARK) {
    return std::nullopt;
  }
  sg_admission admission;
  std::memcpy(&admission, frame.data(), sizeof admission);
  return admission;
}

bool is_opening(const sg_admission& admission, const wire::Segment& segment) {
  const auto flags = segment.flags & (wire::syn | wire::ack | wire::rst);
  if (admission.kind == SG_ADMIT_COOKIE) return flags == wire::ack;
  return admission.kind != SG_ADMIT_STRAY && flags == wire::syn;
}

StreamPtr Opener::connect(ServiceId id, const Endpoint& remote, const ConnectOptions& options) {
  const bool has_room = !connections_.full() && resources_.context.pool.has_room_for_connection();
  auto& connection = connections_.make(id, options, {{}, remote}, FlowRole::active);
  if (has_room) {
    connection.connect(options);
  } else {
    connection.abort(StreamError::exhausted);
  }
  return StreamPtr(&connection.stream());
}

void Opener::accept(const wire::Segment& segment, const sg_admission& admission,
                    const std::optional<tcp::FinalState>& reopened) {
  SYNGATE_CHECK(is_opening(admission, segment) && resources_.flows.find(segment.flow) == nullptr);
  if (admission.kind == SG_ADMIT_COOKIE) return accept_cookie(segment, admission);
  const auto iss = choose_iss(segment, admission, reopened);
  if (!tcp::has_usable_mss(segment)) {
    count(Counter::refused_tiny_mss);
    refuse(segment, admission);
  } else if (admission.kind == SG_ADMIT_JOIN) {
    accept_join(segment, admission, iss);
  } else {
    accept_syn(segment, admission, iss);
  }
  if (reopened) resources_.flows.keep_time_wait(segment.flow, *reopened);
}

void Opener::refuse(const wire::Segment& segment, const sg_admission& admission,
                    const wire::OptionWriter& options) {
  resources_.responder.reset(segment, resources_.listeners.marks(admission.service), options);
}

// A connection that is refused for lack of room gets no answer, so that its client tries again.
Connection* Opener::admit(const wire::Segment& segment, const sg_admission& admission) {
  auto refusal = Counter::refused_connections;
  if (resources_.listeners.acceptor(admission.service) == nullptr) {
    refusal = Counter::refused_no_listener;
    refuse(segment, admission);
  } else if (admission.kind == SG_ADMIT_SYN &&
             resources_.flows.half_open(Leg::State::half_open) >= resources_.limits.half_open) {
    refusal = Counter::refused_half_open;
  } else if (!resources_.context.pool.has_room_for_connection()) {
    refusal = Counter::refused_memory;
  } else if (const auto why = connections_.refusal(segment.flow.remote.address)) {
    if (*why != refusal) count(*why);
    connections_.evict_silent();
  } else if (resources_.environment.gate.adopt(segment.flow)) {
    return &connections_.make(admission.service, resources_.listeners.options(admission.service),
                              segment.flow, FlowRole::passive);
  }
  count(refusal);
  return nullptr;
}

mptcp::MptcpSession* Opener::offer_mptcp(Connection& connection, const sg_admission& admission) {
  if (!has(admission, SG_ADMIT_F_MPTCP)) return nullptr;
  const mptcp::SessionKey key(admission.mptcp_key);
  if (!resources_.tokens.claim(key.token, connection)) {
    count(Counter::mptcp_token_collisions);
    count(Counter::mptcp_fallback);
    return nullptr;
  }
  return &connection.start_mptcp(key, resources_.listeners.options(admission.service).mptcp);
}

void Opener::accept_syn(const wire::Segment& syn, const sg_admission& admission, wire::Seq iss) {
  Connection* const connection = admit(syn, admission);
  if (connection == nullptr) return;
  const auto& options = resources_.listeners.options(admission.service);
  const bool fastopen = admission.kind == SG_ADMIT_FASTOPEN;
  auto& leg = connection->add_leg(
      syn.flow, iss, fastopen ? options.fastopen_timeout : options.handshake_timeout, &syn);
  resources_.flows.begin_handshake(
      leg, fastopen ? Leg::State::half_open_fastopen : Leg::State::half_open);

  // If the service requires no cookie, the source may be forged, so it gets no early reply.
  tcp::PassiveOpen how{fastopen, options.fastopen_early_reply && options.fastopen_cookie};
  if (has(admission, SG_ADMIT_F_NEW_COOKIE)) {
    const auto& offered = syn.options.fastopen;
    how.cookie = {{}, sizeof admission.fastopen_cookie, offered && offered->experimental};
    std::ranges::copy(admission.fastopen_cookie, how.cookie->bytes.begin());
  }
  leg.tcb().accept_syn(syn, how);

  const auto& signals = syn.options.mptcp;
  if (signals.malformed && options.mptcp.enabled) count(Counter::mptcp_bad_option);
  if (!signals.capable || signals.capable->sender_key) return;
  if (auto* const session = offer_mptcp(*connection, admission)) session->on_syn(*signals.capable);
}

void Opener::accept_cookie(const wire::Segment& segment, const sg_admission& admission) {
  Connection* const connection = admit(segment, admission);
  if (connection == nullptr) return;
  connection->mark_stateless();
  auto& leg = connection->add_leg(segment.flow, {admission.iss}, {}, &segment);
  if (segment.options.mptcp.present) offer_mptcp(*connection, admission);
  tcp::PeerSyn cookie{{admission.irs}, admission.peer_mss, {}, has(admission, SG_ADMIT_F_SACK)};
  if (has(admission, SG_ADMIT_F_SCALE)) {
    cookie.window_scale = std::min<__u8>(admission.peer_scale, 14);
  }
  leg.tcb().accept_cookie(cookie);
  leg.receive(segment);
  connection->after_input(leg);
}

void Opener::accept_join(const wire::Segment& syn, const sg_admission& admission, wire::Seq iss) {
  const auto& option = syn.options.mptcp.join_syn;
  if (!option) return count(Counter::mptcp_bad_option);
  Connection* const connection = resources_.tokens.find(option->token);
  if (connection == nullptr || !connection->session()->accepts_join(syn.flow.local)) {
    count(Counter::mptcp_joins_refused);
    wire::OptionWriter options;
    wire::write_reset_reason(options, connection == nullptr ? wire::ResetReason::protocol_error
                                                            : wire::ResetReason::prohibited);
    return refuse(syn, admission, options);
  }
  if (resources_.flows.half_open(Leg::State::half_open_join) >= resources_.limits.half_open_joins ||
      !resources_.environment.gate.adopt(syn.flow)) {
    return count(Counter::mptcp_joins_refused);
  }
  auto& leg = connection->add_leg(syn.flow, iss, join_timeout, &syn);
  resources_.flows.begin_handshake(leg, Leg::State::half_open_join);
  connection->session()->accept_join(leg.tcb(), *option);
  leg.tcb().accept_syn(syn, {});
  connection->wake();
}

}  // namespace syngate::engine
