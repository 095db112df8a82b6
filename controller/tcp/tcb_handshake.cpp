// A Tcb's handshakes: active, passive, from a cookie, and with Fast Open (RFC 7413).
#include "tcp/tcb.hpp"

namespace syngate::tcp {

void Tcb::connect(const Connecting& how) {
  phase_ = Phase::syn_sent;
  ecn_ = how.ecn;
  sack_ = true;
  receive_scale_ = SG_WINDOW_SCALE;
  handshake_.offered = how.fastopen;
  handshake_.fail_on_soft_error = how.fail_on_soft_error;
  handshake_.data_limit = how.cached_mss;
  if (how.cached_rtt > 0us) {
    sender_.rtt().assume_timeout(
        std::clamp<Duration>(3 * how.cached_rtt, 200ms + how.cached_rtt, 3s + how.cached_rtt));
  }
  handshake_.retry_at = context_.now + (how.cached_mss > 0 ? how.data_wait : 0us);
}

void Tcb::take_syn(const wire::Segment& syn) {
  const auto& options = syn.options;
  irs_ = syn.seq;
  peer_mss_ = options.mss.value_or(0);
  if (peer_mss_ == 0) peer_mss_ = v4() ? 536 : 1220;
  sack_ = options.sack_permitted;
  send_scale_ = options.window_scale.value_or(0);
  receive_scale_ = options.window_scale ? SG_WINDOW_SCALE : 0;
  largest_peer_window_ = peer_window_ = syn.window;
  receiver_.offer(carrier_->streams().in.open_window());
  if (options.timestamps) clock_.remember(options.timestamps->value, context_.now);
  take_user_timeout(options);
}

void Tcb::accept_syn(const wire::Segment& syn, const Accepting& how) {
  phase_ = Phase::syn_received;
  take_syn(syn);
  ecn_ = syn.has(wire::ece) && syn.has(wire::cwr);
  handshake_.offered = how.cookie;
  handshake_.early_reply = how.take_data && how.early_reply;
  handshake_.due = true;
  if (how.take_data && !syn.payload.empty()) {
    take_payload(1, syn.payload, false);
    handshake_.data_accepted = static_cast<std::uint16_t>(receiver_.next() - 1);
  }
}

void Tcb::accept_cookie(const Remembered& cookie) {
  irs_ = cookie.irs;
  peer_mss_ = cookie.mss;
  sack_ = cookie.sack;
  send_scale_ = cookie.window_scale.value_or(0);
  receive_scale_ = cookie.window_scale ? SG_WINDOW_SCALE : 0;
  timestamps_unknown_ = true;
  receiver_.offer(SG_SYNACK_WINDOW);
  synchronize(1, false);
}

// RFC 9293 3.10.7.3.
void Tcb::receive_in_syn_sent(const wire::Segment& segment) {
  if (handshake_.transmissions == 0) return;
  const Position ack = segment.ack - iss_;
  if (segment.has(wire::ack) && (ack < 1 || ack > 1 + handshake_.data_sent)) {
    if (!segment.has(wire::rst)) send_reset(segment.ack);
    return;
  }
  if (segment.has(wire::rst)) {
    if (segment.has(wire::ack)) close(StreamError::refused);
    return;
  }
  if (!segment.has(wire::syn)) return;
  if (!has_usable_mss(segment)) {
    context_.count(Counter::refused_tiny_mss);
    if (!segment.has(wire::ack)) return;
    send_reset(segment.ack);
    return close(StreamError::protocol);
  }
  take_syn(segment);
  if (segment.has(wire::ack)) return take_syn_ack(segment, ack);

  // Simultaneous open. The peer may yet acknowledge data that our SYN carried.
  phase_ = Phase::syn_received;
  handshake_.crossed = true;
  ecn_ = false;
  handshake_.offered.reset();
  handshake_.due = true;
  carrier_->on_syn_ack(segment);
}

// Whatever else the SYN carried was never marked as sent, so it leaves at once as new data.
void Tcb::take_syn_data_ack(Position ack) {
  handshake_.data_accepted = static_cast<std::uint16_t>(ack - 1);
  if (ack == 1) return;
  auto& out = carrier_->streams().out;
  out.mark_sent(ack - 1);
  out.acknowledge(ack - 1, out.end());
}

void Tcb::take_syn_ack(const wire::Segment& segment, Position ack) {
  ecn_ = ecn_ && segment.has(wire::ece) && !segment.has(wire::cwr);
  ecn_withdrawn_ = handshake_.transmissions > 1;  // RFC 3168 6.1.1.
  handshake_.received = segment.options.fastopen;
  take_syn_data_ack(ack);
  // Data in the SYN-ACK is stored first, as the bytes before any MPTCP mapping.
  if (!segment.payload.empty()) take_payload(1, segment.payload, false);
  synchronize(ack, true);
  carrier_->on_syn_ack(segment);
  receiver_.owe_ack_now();
  handshake_.unconfirmed = ack == 1 && segment.payload.empty();
  // A server with SYN cookies resets a later segment that it sees first, so the start is shown
  // twice: in an ACK of its own, and in the data. Refused data goes at once (RFC 7413 4.2.2).
  handshake_.bare_ack_due = handshake_.data_sent == 0;
}

// Linux's SYN cookie also holds for a segment that starts 1 to 3 bytes late. The connection would
// open there, and acknowledge bytes that its application never gets. And where SYN data was refused
// without a new cookie, as under SYN cookies, the first segment alone has shown the start.
bool Tcb::start_in_doubt() const {
  const Position next = sender_.next();
  const bool shown_once = handshake_.data_sent > 0 && !handshake_.received;
  return handshake_.unconfirmed && next > 1 && (next <= 4 || shown_once);
}

void Tcb::synchronize(Position ack, bool timed) {
  phase_ = Phase::synchronized;
  soft_error_ = StreamError::none;
  auto& rtt = sender_.rtt();
  if (timed && handshake_.transmissions == 1) rtt.sample(context_.now - handshake_.first_sent_at);
  rtt.assume_timeout(handshake_.timeouts > 0 ? 3s : 1s);  // RFC 6298 5.7.
  advertiser_.on_handshake_end();
  refresh_mss();
  // RFC 6928 section 2: a handshake that lost more than one segment starts with one.
  sender_.start(ack, handshake_.timeouts > 1 ? mss_ : CongestionWindow::initial(mss_), sack_);
  if (sender_.board().empty()) return;
  unanswered_since_ = context_.now;
  if (handshake_.transmissions > 1) sender_.resend_all();  // It came before the peer could take it.
}

std::uint8_t Tcb::syn_flags() const {
  if (phase_ == Phase::syn_received) return wire::syn | wire::ack | (ecn_ ? wire::ece : 0);
  // RFC 3168 6.1.1.1: some paths drop a SYN for its ECN flags.
  return ecn_ && handshake_.transmissions == 0 ? wire::syn | wire::ece | wire::cwr : wire::syn;
}

// When the 40 bytes do not suffice, timestamps give way first, and then the user timeout.
wire::OptionWriter Tcb::syn_options(std::uint8_t flags) {
  wire::OptionWriter options;
  const auto mss = path_.mtu() - wire::header_overhead(flow_.local.address);
  wire::write_mss(options, static_cast<std::uint16_t>(mss));
  if (sack_) wire::write_sack_permitted(options);
  if (receive_scale_ != 0) wire::write_window_scale(options, receive_scale_);
  carrier_->write_options({flags}, options);
  if (auto& cookie = handshake_.offered; cookie && handshake_.transmissions == 0) {
    if (options.fits(cookie->size())) {
      wire::write(options, *cookie);
    } else {
      cookie.reset();
    }
  }
  if (advertiser_.enabled(uto()) && options.fits(wire::user_timeout_size)) {
    wire::write_user_timeout(options, uto().policy()->advertise);
    context_.count(Counter::uto_sent);
  }
  // Every copy must say the same, since either may be the one that arrives.
  if (handshake_.transmissions == 0) handshake_.timestamps = options.fits(wire::timestamps_size);
  if (!handshake_.timestamps) clock_.forget();
  if (handshake_.timestamps && (phase_ == Phase::syn_sent || clock_.agreed())) {
    wire::write(options, clock_.option(context_.now));
  }
  return options;
}

bool Tcb::send_syn() {
  const auto room = path_.room();
  if (room.empty()) return false;
  const auto flags = syn_flags();
  const auto options = syn_options(flags);
  SentSegment data;
  if (handshake_.transmissions == 0) {
    handshake_.first_sent_at = context_.now;
    if (phase_ == Phase::syn_sent && handshake_.offered) {
      const std::int64_t limit = std::min<std::int64_t>(
          handshake_.data_limit, path_.mtu() - wire::header_overhead(flow_.local.address));
      const auto most = std::max<std::int64_t>(limit - std::ssize(options.padded()), 0);
      data.length = static_cast<std::uint16_t>(std::min(carrier_->streams().out.end(), most));
      handshake_.data_sent = data.length;
    }
  } else {
    context_.count(Counter::segments_retransmitted);
  }
  const auto window =
      std::min<std::int64_t>(carrier_->streams().in.open_window(), SG_SYNACK_WINDOW);
  if (phase_ == Phase::syn_received) receiver_.offer(window);
  const wire::Seq ack = phase_ == Phase::syn_sent ? wire::Seq{} : irs_ + receiver_.next();
  emit(room, {iss_, ack, flags, static_cast<std::uint16_t>(window)}, options, &data);
  receiver_.on_ack_sent(true);
  handshake_.due = false;
  handshake_.transmissions += handshake_.transmissions < 0xff;
  handshake_.retry_at = context_.now + sender_.rtt().timeout(handshake_.timeouts);
  return true;
}

void Tcb::on_handshake_time() {
  if (context_.now >= handshake_.give_up_at) {
    return close(handshake_.icmp_error ? StreamError::unreachable : StreamError::timed_out);
  }
  if (context_.now < handshake_.retry_at) return;
  handshake_.retry_at = never;
  handshake_.due = true;
  if (handshake_.transmissions == 0) return;
  note_timeouts(++handshake_.timeouts);
  path_.doubt();
  if (advertiser_.on_timeout(uto(), 0)) context_.count(Counter::uto_disabled);
}

}  // namespace syngate::tcp
