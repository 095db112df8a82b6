#include "tcp/tcb.hpp"

namespace syngate::tcp {
namespace {

// Data that is older than the largest window cannot be a retransmission.
constexpr std::int64_t max_duplicate_distance = std::int64_t{0xffff} << SG_WINDOW_SCALE;
// R1 of RFC 9293 3.8.3: so many timeouts in a row are reported as a soft error.
constexpr unsigned r1 = 3;

}  // namespace

Tcb::Tcb(Context& context, Path& path, Carrier& carrier, const TcbConfig& config)
    : context_(context),
      path_(path),
      carrier_(&carrier),
      flow_(config.flow),
      handshake_(config.iss, context.now + config.handshake_timeout),
      sender_(context, config.congestion),
      transmitter_(context, sender_, handshake_, flow_.local.address),
      clock_(config.timestamp_offset),
      keepalive_(config.keepalive, context.now),
      marks_(config.marks) {}

void Tcb::connect(const ActiveOpen& how) {
  handshake_.connect(how, context_.now, sender_.rtt());
  if (how.ecn) ecn_.request();
}

void Tcb::accept_syn(const wire::Segment& syn, const PassiveOpen& how) {
  handshake_.accept_syn(syn, how);
  take_syn(syn);
  ecn_.on_syn(syn);
  if (!how.take_data || syn.payload.empty()) return;
  take_urgent(syn, syn_position);
  take_payload(first_position, syn.payload, false);
  handshake_.on_syn_data_accepted(receiver_.rcv_nxt());
}

void Tcb::accept_cookie(const PeerSyn& cookie) {
  handshake_.accept_cookie(cookie);
  receiver_.advertise(SG_SYNACK_WINDOW);
  synchronize(first_position, false);
}

void Tcb::receive_in_syn_sent(const wire::Segment& segment) {
  switch (handshake_.classify(segment)) {
    case Handshake::Reply::ignored: return;
    case Handshake::Reply::bad_ack: return writer().send_reset(segment.ack);
    case Handshake::Reply::refusal: return close(StreamError::refused);
    case Handshake::Reply::syn_ack: return take_syn_ack(segment);
    case Handshake::Reply::tiny_mss:
      context_.count(Counter::refused_tiny_mss);
      if (!segment.has(wire::ack)) return;
      writer().send_reset(segment.ack);
      return close(StreamError::protocol);
    case Handshake::Reply::syn:
      handshake_.on_simultaneous_syn(segment);
      take_syn(segment);
      ecn_.on_simultaneous_open();
      return carrier_->on_syn_ack(segment);
  }
}

void Tcb::take_syn(const wire::Segment& syn) {
  sender_.on_syn_window(syn.window);
  receiver_.advertise(carrier_->streams().in.open_window());
  if (syn.options.timestamps) clock_.remember(syn.options.timestamps->value, context_.now);
  if (uto().take_option(syn.options.user_timeout)) context_.count(Counter::uto_received);
}

void Tcb::take_syn_ack(const wire::Segment& segment) {
  const Position ack = to_position(segment.ack, handshake_.iss(), syn_position);
  handshake_.on_syn_ack(segment);
  take_syn(segment);
  ecn_.on_syn_ack(segment, handshake_.transmissions() > 1);
  take_syn_data_ack(ack);
  // Data in the SYN-ACK is stored first, as the bytes before any MPTCP mapping.
  if (!segment.payload.empty()) take_payload(first_position, segment.payload, false);
  handshake_.finish(ack > first_position || !segment.payload.empty());
  synchronize(ack, true);
  carrier_->on_syn_ack(segment);
  if (closed()) return;
  // RFC 9293 3.10.7.3 goes on with the urgent pointer and the FIN. They come last, since the
  // carrier has only now learnt what a FIN means.
  take_urgent(segment, syn_position);
  if (segment.has(wire::fin)) take_payload(first_position + std::ssize(segment.payload), {}, true);
  receiver_.ack_now();
}

// SYN data beyond `ack` was never marked as sent, so it leaves at once as new data.
void Tcb::take_syn_data_ack(Position ack) {
  handshake_.on_syn_data_accepted(ack);
  if (ack == first_position) return;
  auto& out = carrier_->streams().out;
  out.mark_sent(ack - first_position);
  out.acknowledge(to_offset(ack), out.end());
}

void Tcb::synchronize(Position ack, bool timed) {
  transition(state_, {State::opening}, State::synchronized);
  soft_error_ = StreamError::none;
  auto& rtt = sender_.rtt();
  if (timed && handshake_.transmissions() == 1)
    rtt.sample(context_.now - handshake_.first_sent_at());
  rtt.set_initial_rto(handshake_.timeouts() > 0 ? 3s : 1s);  // RFC 6298 5.7.
  advertiser_.on_handshake_end();
  update_mss();
  // RFC 6928 section 2: after a handshake that lost more than one segment, cwnd is one segment.
  const std::int64_t mss = transmitter_.mss();
  sender_.start(ack, handshake_.timeouts() > 1 ? mss : CongestionWindow::initial(mss),
                handshake_.sack());
  transmitter_.on_handshake_end();
}

// RFC 9293 3.10.7.4, with the checks of RFC 5961.
void Tcb::receive(const wire::Segment& segment) {
  SYNGATE_CHECK(handshake_.state() != Handshake::State::idle);
  if (closed()) return;
  if (handshake_.state() == Handshake::State::syn_sent) return receive_in_syn_sent(segment);

  Position begin = to_position(segment.seq, handshake_.irs(), receiver_.rcv_nxt());
  if (segment.has(wire::rst)) return take_reset(segment, begin);
  if (segment.has(wire::syn)) {
    if (synchronized() || begin != syn_position) return challenge();
    if (!segment.has(wire::ack)) {
      handshake_.on_repeated_syn(segment);
      return ecn_.on_repeated_syn(segment);
    }
    begin = first_position;  // The peer's SYN-ACK in a simultaneous open.
  }
  if (!segment.has(wire::ack) || !check_sequence(segment, begin)) return;

  const int scale = segment.has(wire::syn) ? 0 : handshake_.snd_wscale();
  const Arrival arrival{segment, begin,
                        to_position(segment.ack, handshake_.iss(), sender_.snd_una()),
                        std::int64_t{segment.window} << scale};
  if (!check_ack(arrival) || !carrier_->inspect(arrival) || closed()) return;
  take_options(arrival);
  take_ack(arrival);
  take_urgent(segment, segment.has(wire::syn) ? syn_position : begin);
  if (ecn_.on_segment(segment)) receiver_.ack_now();
  if (!segment.payload.empty() || segment.has(wire::fin)) {
    take_payload(begin, segment.payload, segment.has(wire::fin));
  }
  if (sender_.fin_acked() && receiver_.fin_received()) {
    enter_closed(receiver_.ack_due_at() != never ? State::last_ack_due : State::closed,
                 StreamError::none);
  }
}

bool Tcb::check_sequence(const wire::Segment& segment, Position begin) {
  const Position rcv_nxt = receiver_.rcv_nxt();
  const Position end = begin + std::ssize(segment.payload) + segment.has(wire::fin);
  const auto& timestamps = segment.options.timestamps;
  const bool fails_paws = timestamps && clock_.is_old(timestamps->value, context_.now);
  if (!fails_paws && end >= rcv_nxt && begin <= receiver_.rcv_adv()) return true;

  if (!fails_paws && end == begin && begin == rcv_nxt - 1) {
    challenge_ack_.request(context_.now);  // A keep-alive or a window probe.
    return false;
  }
  context_.count(fails_paws ? Counter::drop_paws : Counter::drop_out_of_window);
  if (synchronized() && end > begin && begin >= first_position && end <= rcv_nxt &&
      begin + max_duplicate_distance >= rcv_nxt) {
    receiver_.note_duplicate({begin, end});
    receiver_.queue_dupack(begin, handshake_.sack());
  } else if (!fails_paws || end > begin) {  // A bare ACK that was overtaken needs no answer.
    challenge();
  }
  return false;
}

void Tcb::take_reset(const wire::Segment& segment, Position begin) {
  // A peer that has closed may give its reset the number of its FIN. One that has abandoned a Fast
  // Open SYN numbers it as if the SYN had carried no data.
  const bool exact = begin == receiver_.rcv_nxt() ||
                     (receiver_.fin_received() && begin == receiver_.rcv_nxt() - 1) ||
                     (!synchronized() && begin == first_position);
  if (!exact) {
    if (begin >= receiver_.last_ack_sent() && begin <= receiver_.rcv_adv()) return challenge();
    return context_.count(Counter::drop_out_of_window);
  }
  carrier_->on_reset(segment);
  const bool refused = handshake_.state() == Handshake::State::simultaneous;
  close(refused ? StreamError::refused : StreamError::reset);
}

bool Tcb::check_ack(const Arrival& arrival) {
  if (!synchronized() && arrival.ack > first_position && arrival.ack <= handshake_.syn_end()) {
    take_syn_data_ack(arrival.ack);  // In a simultaneous open.
    handshake_.finish(true);
    synchronize(arrival.ack, false);
  }
  const Position oldest = std::max(sender_.snd_una() - sender_.max_snd_wnd(), first_position);
  if (arrival.ack >= oldest && arrival.ack <= sender_.snd_nxt()) return true;
  if (synchronized()) {
    challenge();  // RFC 5961 5.2.
  } else {
    writer().send_reset(arrival.segment.ack);
  }
  return false;
}

void Tcb::take_options(const Arrival& arrival) {
  const auto& options = arrival.segment.options;
  if (const auto& timestamps = options.timestamps) {
    if (handshake_.take_timestamps_unknown()) {
      clock_.continue_from(timestamps->echo, context_.now);
      clock_.remember(timestamps->value, context_.now);
      update_mss();
    } else if (clock_.agreed() && arrival.begin <= receiver_.last_ack_sent()) {
      clock_.remember(timestamps->value, context_.now);
    }
  }
  if (uto().take_option(options.user_timeout)) context_.count(Counter::uto_received);
}

void Tcb::take_ack(const Arrival& arrival) {
  if (!synchronized()) {
    handshake_.finish(true);
    synchronize(first_position, true);
  }
  handshake_.on_ack();
  keepalive_.on_segment(context_.now);

  const auto& segment = arrival.segment;
  Acknowledgment ack{arrival.ack};
  if (handshake_.sack()) ack.read_sack(segment.options, handshake_.iss(), sender_.snd_nxt());
  if (const auto& timestamps = segment.options.timestamps) {
    ack.stamped = clock_.agreed();
    ack.echoed = clock_.time_of(timestamps->echo, context_.now);
  }
  ack.bare = segment.length() == 0 && arrival.window == sender_.snd_wnd() && arrival.window > 0 &&
             !segment.options.mptcp.has_signal();
  ack.ece = ecn_.negotiated() && segment.has(wire::ece);

  const bool progress = arrival.ack > sender_.snd_una();
  sender_.update_window(arrival);
  if (!sender_.scoreboard().empty() || ack.dsack) sender_.on_ack(ack);
  if (progress) {
    soft_error_ = StreamError::none;
    advertiser_.on_acked(arrival.ack);
    carrier_->on_acked(arrival.ack);
  }
  transmitter_.on_ack(progress);
}

// The pointer counts from the segment's sequence number `seq`, which may be that of a SYN.
void Tcb::take_urgent(const wire::Segment& segment, Position seq) {
  if (!segment.has(wire::urg) || segment.urgent == 0 || receiver_.fin_received()) return;
  Offset& rcv_up = carrier_->streams().urgent_in;
  rcv_up = std::max(rcv_up, to_offset(seq + segment.urgent));
}

void Tcb::take_payload(Position begin, Bytes payload, bool fin) {
  using Stored = Receiver::Stored;
  const Stored stored = receiver_.store(begin, payload, *carrier_, context_);
  if (closed()) return;
  const Position end = begin + std::ssize(payload);
  if (fin && stored != Stored::dropped && end <= receiver_.rcv_adv()) receiver_.add_fin(end);
  if (receiver_.take_fin()) {
    active_close_ = closing();
    carrier_->on_fin();
  }
  if (!synchronized()) return;
  if (stored != Stored::in_sequence) return receiver_.queue_dupack(begin, handshake_.sack());
  // Segments that were merged on their way count as several.
  receiver_.delay_ack(std::min<std::int64_t>(end - begin, path_.mtu()), context_.now);
}

void Tcb::challenge() {
  if (challenge_ack_.request(context_.now)) context_.count(Counter::challenge_acks);
}

// RFC 5927: the error must quote a sequence number that is in flight.
void Tcb::receive(const wire::IcmpError& error) {
  const Position quoted = to_position(error.seq, handshake_.iss(), sender_.snd_una());
  if (closed() || quoted < sender_.snd_una() || quoted >= sender_.snd_nxt()) {
    return context_.count(Counter::icmp_ignored);
  }
  if (error.kind != wire::IcmpError::Kind::too_big) {
    soft_error_ = StreamError::unreachable;
    // An established connection outlasts every such error (RFC 5461).
    if (!synchronized() && !handshake_.survives_icmp(error.kind)) close(StreamError::unreachable);
  } else if (transmitter_.lower_path_mtu(error.mtu, path_.mtu())) {
    context_.count(Counter::path_mtu_lowered);
    if (synchronized()) sender_.retransmit_all();
    handshake_.on_path_mtu_lowered();
  } else {
    context_.count(Counter::icmp_ignored);
  }
}

SegmentWriter Tcb::writer() {
  return SegmentWriter({context_, path_, *carrier_, flow_, handshake_, sender_, receiver_, ecn_,
                        clock_, advertiser_, marks_, synchronized(), closed()});
}

bool Tcb::flush() {
  stalled_ = !send_due();
  return !stalled_;
}

bool Tcb::send_due() {
  if (finished()) return true;
  SegmentWriter out = writer();
  if (closed()) {
    if (!out.send_bare(state_ == State::rst_due ? wire::rst | wire::ack : wire::ack)) return false;
    transition(state_, {State::rst_due, State::last_ack_due}, State::closed);
    return true;
  }
  if (!synchronized()) {
    if (handshake_.syn_due(carrier_->streams().out) && !out.send_syn()) return false;
    if (!handshake_.early_reply()) return send_dupacks(out);
  }
  if (handshake_.third_ack_due() && !out.send_bare(wire::ack, first_position)) return false;
  handshake_.on_third_ack_sent();
  if (!send_dupacks(out)) return false;
  update_mss();
  if (!synchronized()) {
    // RFC 5681 3.1: one segment after a lost SYN-ACK.
    const std::int64_t mss = transmitter_.mss();
    sender_.congestion().set_cwnd(handshake_.timeouts() > 0 ? mss : CongestionWindow::early(mss));
  }

  const auto step = transmitter_.send(out, *carrier_);
  if (step == Transmitter::Step::no_room) return false;
  if (!synchronized()) return true;
  if (!transmitter_.send_probe(out)) return false;
  const bool ack_due = receiver_.ack_due_at() <= context_.now || advertiser_.due(uto());
  return (!ack_due || out.send_bare(wire::ack)) && step != Transmitter::Step::sent;
}

// They go ahead of any data, since only a bare ACK counts as a duplicate (RFC 5681 section 2).
bool Tcb::send_dupacks(SegmentWriter& out) {
  while (receiver_.dupack_due() || challenge_ack_.due()) {
    if (out.room().empty()) return false;
    if (receiver_.dupack_due()) receiver_.take_dupack();
    challenge_ack_.on_sent();
    out.send_bare(wire::ack);
  }
  return true;
}

void Tcb::update_mss() {
  const unsigned timestamps = clock_.agreed() ? wire::aligned_timestamps_size : 0;
  transmitter_.update_mss(path_.mtu(), timestamps + carrier_->data_option_size());
}

// With the User Timeout Option, keep-alives wait for longer than that timeout (RFC 5482 4.2).
Instant Tcb::keepalive_at() const {
  if (!keepalive_.enabled() || !transmitter_.idle()) return never;
  return keepalive_.deadline(uto().policy() ? user_timeout() + 1s : 0s);
}

Instant Tcb::deadline() const {
  if (closed()) return never;
  if (!synchronized()) return handshake_.deadline();
  const auto& user_timer = transmitter_.user_timer();
  const auto give_up_at = user_timer.running() ? user_timer.deadline(user_timeout()) : never;
  // What found no room in the device needs no timer: the next flush sends it.
  const auto ack_at = stalled_ ? never : receiver_.ack_due_at();
  const auto paced_at = stalled_ ? never : sender_.pacing_deadline();
  return std::min(
      {sender_.deadline(), ack_at, paced_at, transmitter_.deadline(), keepalive_at(), give_up_at});
}

void Tcb::on_time() {
  const auto now = context_.now;
  if (closed()) return;
  if (!synchronized()) {
    const auto timeout = handshake_.on_time(now);
    if (timeout == Handshake::Timeout::retransmit) on_rto(syn_position);
    if (timeout != Handshake::Timeout::give_up) return;
    return close(handshake_.saw_icmp_error() ? StreamError::unreachable : StreamError::timed_out);
  }
  if (transmitter_.user_timer().deadline(user_timeout()) <= now)
    return abort(StreamError::timed_out);
  if (sender_.on_time()) on_rto(sender_.scoreboard()[0].begin);
  transmitter_.on_time();
  if (keepalive_at() > now) return;
  if (!keepalive_.take_probe()) return abort(StreamError::timed_out);
  context_.count(Counter::keepalive_probes);
  probe();
}

void Tcb::on_rto(Position oldest) {
  path_.recheck_next_hop();
  if (advertiser_.on_timeout(uto(), oldest)) context_.count(Counter::uto_disabled);
  if (synchronized() && sender_.snd_wnd() == 0) return;  // The retransmission is a window probe.
  const unsigned in_a_row = synchronized() ? sender_.backoff() : handshake_.timeouts();
  if (in_a_row >= r1 && soft_error_ == StreamError::none) soft_error_ = StreamError::timed_out;
  if (!synchronized()) return;
  transmitter_.suspect_black_hole();
  carrier_->on_rto();
}

void Tcb::abort(StreamError error) {
  const bool peer_has_state = handshake_.state() > Handshake::State::syn_sent;
  enter_closed(peer_has_state ? State::rst_due : State::closed, error);
}

// The first cause counts.
void Tcb::enter_closed(State state, StreamError error) {
  if (closed()) return;
  SYNGATE_CHECK(state > State::synchronized);
  state_ = state;
  error_ = error;
  sender_.stop();
}

std::string_view Tcb::state_name() const {
  if (closed()) return final_state().time_wait ? "TIME-WAIT" : "CLOSED";
  if (handshake_.state() == Handshake::State::syn_sent) return "SYN-SENT";
  if (!synchronized()) return "SYN-RECEIVED";
  if (!closing()) return receiver_.fin_received() ? "CLOSE-WAIT" : "ESTABLISHED";
  if (receiver_.fin_received()) return active_close_ ? "CLOSING" : "LAST-ACK";
  return sender_.fin_acked() ? "FIN-WAIT-2" : "FIN-WAIT-1";
}

FinalState Tcb::final_state() const {
  return {.time_wait = error_ == StreamError::none && active_close_,
          .given_up = error_ != StreamError::none && error_ != StreamError::reset,
          .marks = marks_,
          .irs = handshake_.irs(),
          .snd_una = to_seq(sender_.snd_una(), handshake_.iss()),
          .snd_nxt = to_seq(sender_.snd_nxt(), handshake_.iss()),
          .rcv_nxt = to_seq(receiver_.rcv_nxt(), handshake_.irs()),
          .clock = clock_};
}

}  // namespace syngate::tcp
