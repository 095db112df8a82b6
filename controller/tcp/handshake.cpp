#include "tcp/handshake.hpp"

#include "syngate/abi/admission.h"

namespace syngate::tcp {

void Handshake::connect(const ActiveOpen& how, Instant now, RttEstimator& rtt) {
  transition(state_, {State::idle}, State::syn_sent);
  peer_.sack = true;
  fastopen_.offered = how.fastopen;
  fail_on_soft_error_ = how.fail_on_soft_error;
  syn_data_limit_ = how.cached_mss;
  if (how.cached_rtt > 0us) {
    rtt.set_initial_rto(
        std::clamp<Duration>(3 * how.cached_rtt, 200ms + how.cached_rtt, 3s + how.cached_rtt));
  }
  retransmit_at_ = now + (how.cached_mss > 0 ? how.data_wait : 0us);
}

void Handshake::accept_syn(const wire::Segment& syn, const PassiveOpen& how) {
  transition(state_, {State::idle}, State::syn_received);
  take_syn(syn);
  fastopen_.offered = how.cookie;
  early_reply_ = how.take_data && how.early_reply;
  syn_due_ = true;
}

void Handshake::accept_cookie(const PeerSyn& cookie) {
  transition(state_, {State::idle}, State::complete);
  peer_ = cookie;
  timestamps_unknown_ = true;
}

void Handshake::take_syn(const wire::Segment& syn) {
  SYNGATE_CHECK(has_usable_mss(syn));
  const auto& options = syn.options;
  peer_ = {syn.seq, options.mss.value_or(0), options.window_scale, options.sack_permitted};
  if (peer_.mss == 0) peer_.mss = syn.flow.local.address.is_v4() ? 536 : 1220;
}

std::uint8_t Handshake::rcv_wscale() const {
  return peer_.window_scale || state_ == State::syn_sent ? SG_WINDOW_SCALE : 0;
}

Handshake::Reply Handshake::classify(const wire::Segment& segment) const {
  SYNGATE_CHECK(state_ == State::syn_sent);
  if (transmissions_ == 0) return Reply::ignored;
  const Position ack = to_position(segment.ack, iss_, syn_position);
  if (segment.has(wire::ack) && (ack < first_position || ack > syn_end())) {
    return segment.has(wire::rst) ? Reply::ignored : Reply::bad_ack;
  }
  if (segment.has(wire::rst)) return segment.has(wire::ack) ? Reply::refusal : Reply::ignored;
  if (!segment.has(wire::syn)) return Reply::ignored;
  if (!has_usable_mss(segment)) return Reply::tiny_mss;
  return segment.has(wire::ack) ? Reply::syn_ack : Reply::syn;
}

void Handshake::on_syn_ack(const wire::Segment& syn_ack) {
  SYNGATE_CHECK(state_ == State::syn_sent);
  take_syn(syn_ack);
  fastopen_.received = syn_ack.options.fastopen;
  // A server with SYN cookies resets the connection if the first segment that it gets is a later
  // one. So two segments show it the start: a bare ACK, and the first data. SYN data that the
  // server refused is sent again at once, and stands in for the bare ACK (RFC 7413 4.2.2).
  third_ack_due_ = fastopen_.data_sent == 0;
}

// The peer may yet acknowledge data that our SYN carried.
void Handshake::on_simultaneous_syn(const wire::Segment& syn) {
  transition(state_, {State::syn_sent}, State::simultaneous);
  take_syn(syn);
  fastopen_.offered.reset();
  syn_due_ = true;
}

void Handshake::on_repeated_syn(const wire::Segment& syn) {
  SYNGATE_CHECK(state_ == State::syn_received || state_ == State::simultaneous);
  syn_due_ = true;
  mptcp_withdrawn_ = !syn.options.mptcp.present;
}

void Handshake::on_syn_data_accepted(Position end) {
  fastopen_.data_accepted = static_cast<std::uint16_t>(end - first_position);
}

void Handshake::finish(bool confirmed) {
  if (!confirmed) return transition(state_, {State::syn_sent}, State::unconfirmed);
  transition(state_, {State::syn_sent, State::syn_received, State::simultaneous}, State::complete);
}

// Linux's SYN cookie is also valid for a segment that starts 1 to 3 bytes late. The connection
// would open there, and acknowledge bytes that its application never gets. And if SYN data was
// refused without a new cookie, as a server with SYN cookies does, no bare ACK has shown the start.
bool Handshake::must_await_ack(Position snd_nxt) const {
  if (state_ != State::unconfirmed) return false;
  const std::int64_t sent = snd_nxt - first_position;
  const bool start_shown_once = fastopen_.data_sent > 0 && !fastopen_.received;
  return sent > 0 && (sent <= 3 || start_shown_once);
}

bool Handshake::survives_icmp(wire::IcmpError::Kind kind) {
  saw_icmp_error_ = true;
  // A path that objects to Fast Open may still take a plain SYN.
  if (state_ == State::syn_sent && fastopen_.offered && transmissions_ == 1) {
    syn_due_ = true;
    return true;
  }
  return !fail_on_soft_error_ && kind != wire::IcmpError::Kind::hard;
}

Handshake::Timeout Handshake::on_time(Instant now) {
  if (now >= give_up_at_) return Timeout::give_up;
  if (now < retransmit_at_) return Timeout::none;
  retransmit_at_ = never;
  syn_due_ = true;
  if (transmissions_ == 0) return Timeout::none;  // The wait for Fast Open data is over.
  ++timeouts_;
  return Timeout::retransmit;
}

bool Handshake::syn_due(const SendStream& out) const {
  const bool awaits_data = syn_data_limit_ > 0 && out.untouched() && !out.closed();
  return syn_due_ || (transmissions_ == 0 && !awaits_data);
}

void Handshake::write_fastopen(wire::OptionWriter& options) {
  auto& cookie = fastopen_.offered;
  if (!cookie || transmissions_ > 0) return;
  if (options.fits(cookie->size())) {
    wire::write(options, *cookie);
  } else {
    cookie.reset();
  }
}

// Either copy may be the one that arrives.
bool Handshake::fit_timestamps(const wire::OptionWriter& options) {
  if (transmissions_ == 0) timestamps_fit_ = options.fits(wire::timestamps_size);
  return timestamps_fit_;
}

std::uint16_t Handshake::fit_data(std::int64_t queued, std::int64_t path_mss,
                                  std::int64_t option_size) {
  if (transmissions_ > 0 || state_ != State::syn_sent || !fastopen_.offered) return 0;
  const auto room = std::min<std::int64_t>(syn_data_limit_, path_mss) - option_size;
  fastopen_.data_sent = static_cast<std::uint16_t>(std::clamp<std::int64_t>(room, 0, queued));
  return fastopen_.data_sent;
}

void Handshake::on_syn_sent(Instant now, const RttEstimator& rtt) {
  if (transmissions_ == 0) first_sent_at_ = now;
  syn_due_ = false;
  transmissions_ += transmissions_ < 0xff;
  retransmit_at_ = now + rtt.rto(timeouts_);
}

}  // namespace syngate::tcp
