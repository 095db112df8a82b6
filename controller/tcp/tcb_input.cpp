// What a Tcb does with a segment (RFC 9293 3.10.7.4, RFC 5961) or an ICMP error (RFC 5927).
#include "tcp/tcb.hpp"

namespace syngate::tcp {
namespace {

// Older data than the largest window cannot be a retransmission.
constexpr Position largest_duplicate_distance = Position{0xffff} << SG_WINDOW_SCALE;

}  // namespace

void Tcb::receive(const wire::Segment& segment) {
  if (closed()) return;
  if (phase_ == Phase::syn_sent) return receive_in_syn_sent(segment);

  Position begin = wire::unwrap(segment.seq, irs_, receiver_.next());
  if (segment.has(wire::rst)) return take_reset(segment, begin);
  if (segment.has(wire::syn)) {
    if (synchronized() || begin != 0) return challenge();
    if (!segment.has(wire::ack)) {
      handshake_.due = true;  // Our SYN-ACK was lost.
      handshake_.mptcp_withdrawn = !segment.options.mptcp.present;
      ecn_withdrawn_ |= !segment.has(wire::ece);
      return;
    }
    ++begin;  // The other side's half of a simultaneous open.
  }
  if (!segment.has(wire::ack) || !acceptable(segment, begin)) return;

  const Arrival arrival{segment, begin, wire::unwrap(segment.ack, iss_, sender_.acked()),
                        std::int64_t{segment.window} << (segment.has(wire::syn) ? 0 : send_scale_)};
  if (!take_ack(arrival)) return;
  if (segment.has(wire::urg)) take_urgent(arrival);
  if (ecn_) {
    if (segment.has(wire::cwr)) echo_congestion_ = false;
    if (segment.ecn == wire::Ecn::congested) echo_congestion_ = true;
    if (segment.has(wire::cwr) || segment.ecn == wire::Ecn::congested) receiver_.owe_ack_now();
  }
  if (!segment.payload.empty() || segment.has(wire::fin)) {
    take_payload(begin, segment.payload, segment.has(wire::fin));
  }
  close_if_done();
}

bool Tcb::acceptable(const wire::Segment& segment, Position begin) {
  const Position end = begin + std::ssize(segment.payload) + segment.has(wire::fin);
  const auto& timestamps = segment.options.timestamps;
  const bool stale = timestamps && clock_.is_old(timestamps->value, context_.now);
  if (!stale && end >= receiver_.next() && begin <= receiver_.edge()) return true;

  if (!stale && end == begin && begin == receiver_.next() - 1) {
    answer_sparingly();  // A keep-alive or a window probe.
    return false;
  }
  context_.count(stale ? Counter::drop_paws : Counter::drop_out_of_window);
  if (synchronized() && end > begin && begin > 0 && end <= receiver_.next() &&
      begin + largest_duplicate_distance >= receiver_.next()) {
    receiver_.note_duplicate({begin, end});
    receiver_.owe_report(begin, sack_);
  } else if (!stale || end > begin) {  // A bare ACK that was overtaken needs no answer.
    challenge();
  }
  return false;
}

void Tcb::take_reset(const wire::Segment& segment, Position begin) {
  // A peer that has closed may number its reset like its FIN, and one that has given up a Fast
  // Open SYN as if that had carried no data.
  const bool exact = begin == receiver_.next() ||
                     (receiver_.finished() && begin == receiver_.next() - 1) ||
                     (!synchronized() && begin == 1);
  if (!exact) {
    if (begin >= receiver_.acknowledged() && begin <= receiver_.edge()) return challenge();
    return context_.count(Counter::drop_out_of_window);
  }
  carrier_->on_reset(segment);
  close(!synchronized() && handshake_.crossed ? StreamError::refused : StreamError::reset);
}

bool Tcb::take_ack(const Arrival& arrival) {
  const auto& segment = arrival.segment;
  if (!synchronized() && arrival.ack > 1 && arrival.ack <= 1 + handshake_.data_sent) {
    take_syn_data_ack(arrival.ack);  // In a simultaneous open.
    synchronize(arrival.ack, false);
  }
  if (!synchronized() && (arrival.ack < 1 || arrival.ack > sender_.next())) {
    send_reset(segment.ack);
    return false;
  }
  if (arrival.ack > sender_.next() ||
      arrival.ack < std::max<Position>(sender_.acked() - largest_peer_window_, 1)) {
    challenge();
    return false;
  }
  if (!carrier_->inspect(arrival) || closed()) return false;
  take_options(arrival);
  if (!synchronized()) synchronize(1, true);
  handshake_.unconfirmed = false;
  heard_at_ = context_.now;
  keepalives_ = 0;

  std::array<Range, Receiver::most_blocks> blocks;
  std::size_t count = 0;
  for (std::size_t index = 0; sack_ && index < segment.options.sack_count(); ++index) {
    const auto [first, last] = segment.options.sack_block(index);
    const Range block{wire::unwrap(first, iss_, arrival.ack),
                      wire::unwrap(last, iss_, arrival.ack)};
    if (block.size() > 0 && block.begin > 0 && block.end <= sender_.next()) blocks[count++] = block;
  }
  Acknowledgment ack{arrival.ack, std::span(blocks).first(count)};
  if (count > 0 && (blocks[0].end <= arrival.ack || (count > 1 && blocks[1].covers(blocks[0])))) {
    ack.duplicate_block = blocks[0];
    ack.blocks = ack.blocks.subspan(1);
  }
  if (const auto& timestamps = segment.options.timestamps) {
    ack.stamped = clock_.agreed();
    ack.echoed = clock_.time_of(timestamps->echo, context_.now);
  }
  ack.bare = segment.length() == 0 && arrival.window == peer_window_ && peer_window_ > 0 &&
             !segment.options.mptcp.has_signal();
  ack.congestion_echo = ecn_ && segment.has(wire::ece);

  const bool progress = arrival.ack > sender_.acked();
  take_window(arrival);
  if (!sender_.board().empty() || ack.duplicate_block) sender_.on_ack(ack);
  if (progress) {
    soft_error_ = StreamError::none;
    advertiser_.on_acked(arrival.ack);
    carrier_->on_acked(arrival.ack);
  }
  // A peer that answers with a closed window is alive (RFC 9293 3.8.6.1).
  if (sender_.board().empty() || peer_window_ == 0) {
    unanswered_since_ = never;
  } else if (progress) {
    unanswered_since_ = context_.now;
  }
  return true;
}

void Tcb::take_window(const Arrival& arrival) {
  if (arrival.ack < sender_.acked()) return;
  if (arrival.ack == sender_.acked() && arrival.begin < window_update_seq_) return;
  // Two bare ACKs with the same numbers may have changed places; the window never truly shrank.
  const bool same_numbers = arrival.ack == sender_.acked() && arrival.begin == window_update_seq_;
  if (same_numbers && arrival.window < peer_window_ && arrival.window != 0) return;
  // What was sent into a closed window is gone.
  if (peer_window_ == 0 && arrival.window > 0 && sender_.backoff() > 0) sender_.resend_all();
  window_update_seq_ = arrival.begin;
  peer_window_ = arrival.window;
  largest_peer_window_ = std::max(largest_peer_window_, peer_window_);
}

void Tcb::take_options(const Arrival& arrival) {
  const auto& options = arrival.segment.options;
  if (const auto& timestamps = options.timestamps) {
    if (std::exchange(timestamps_unknown_, false)) {
      clock_.continue_from(timestamps->echo, context_.now);
      clock_.remember(timestamps->value, context_.now);
      refresh_mss();
    } else if (clock_.agreed() && arrival.begin <= receiver_.acknowledged()) {
      clock_.remember(timestamps->value, context_.now);
    }
  }
  take_user_timeout(options);
}

void Tcb::take_user_timeout(const wire::Options& options) {
  if (!options.user_timeout) return;
  uto().on_option(*options.user_timeout);
  context_.count(Counter::uto_received);
}

void Tcb::take_urgent(const Arrival& arrival) {
  if (receiver_.finished() || arrival.segment.urgent == 0) return;
  Offset& until = carrier_->streams().urgent_in;
  until = std::max(until, arrival.begin - 1 + arrival.segment.urgent);
}

void Tcb::take_payload(Position begin, Bytes payload, bool fin) {
  const Position end = begin + std::ssize(payload);
  const Position next = receiver_.next();
  const Range fresh{std::max(begin, next),
                    std::min(end, receiver_.finished() ? next : receiver_.edge())};
  const bool had_gaps = !receiver_.ahead().empty();
  if (begin < next && !payload.empty()) receiver_.note_duplicate({begin, std::min(end, next)});

  bool kept = true;
  if (fresh.size() > 0) {
    kept = keep(fresh, payload.subspan(static_cast<std::size_t>(fresh.begin - begin),
                                       static_cast<std::size_t>(fresh.size())));
    if (closed()) return;
  }
  if (fin && kept && end <= receiver_.edge()) receiver_.add_fin(end);
  if (receiver_.take_fin()) {
    closed_first_ = closing();
    carrier_->on_fin();
  }

  if (!synchronized()) return;
  if (kept && !had_gaps && begin == next && fresh.end == end) {
    // Segments that were merged on their way count as several.
    receiver_.owe_ack(std::min<std::int64_t>(fresh.size(), path_.mtu()), context_.now);
  } else {
    receiver_.owe_report(begin, sack_);
  }
}

bool Tcb::keep(Range range, Bytes payload) {
  const bool in_order = range.begin == receiver_.next();
  if (!in_order) {
    const Range* neighbour = receiver_.ahead().touching(range);
    if (neighbour != nullptr && neighbour->covers(range)) {
      receiver_.note_duplicate(range);
      receiver_.add(range);
      return true;
    }
    if (neighbour == nullptr && receiver_.ahead().size() >= most_gaps(carrier_->pages_held())) {
      context_.count(Counter::drop_out_of_order_limit);
      return false;
    }
  }
  if (!carrier_->store(range.begin, payload)) {
    context_.count(Counter::drop_memory);
    return false;
  }
  receiver_.add(range);
  if (in_order) carrier_->advance(receiver_.next());
  return true;
}

// Limited for each connection, to 10 a second, since a shared limit is a side channel
// (CVE-2016-5696).
bool Tcb::answer_sparingly() {
  if (answer_due_ || challenge_budget_at_ > context_.now + 900ms) return false;
  challenge_budget_at_ = std::max(challenge_budget_at_, context_.now) + 100ms;
  answer_due_ = true;
  return true;
}

void Tcb::challenge() {
  if (answer_sparingly()) context_.count(Counter::challenge_acks);
}

void Tcb::receive(const wire::IcmpError& error) {
  using Kind = wire::IcmpError::Kind;
  const Position place = wire::unwrap(error.seq, iss_, sender_.acked());
  if (closed() || place < sender_.acked() || place >= sender_.next()) {
    return context_.count(Counter::icmp_ignored);
  }
  if (error.kind == Kind::too_big) {
    const auto current = path_mtu_.value(path_.mtu(), context_.now);
    if (error.mtu >= current || current <= PathMtu::least(v4())) {
      return context_.count(Counter::icmp_ignored);
    }
    path_mtu_.lower(error.mtu, v4(), context_.now);
    context_.count(Counter::path_mtu_lowered);
    if (synchronized()) sender_.resend_all();
    if (phase_ == Phase::syn_sent) handshake_.due = true;
    return;
  }
  soft_error_ = StreamError::unreachable;
  // An established connection outlasts every such error (RFC 5461).
  if (synchronized()) return;
  // A path that objects to Fast Open may still take a plain SYN.
  const bool may_retry = handshake_.offered && handshake_.transmissions == 1;
  handshake_.icmp_error = true;
  if (phase_ == Phase::syn_sent && may_retry) {
    handshake_.due = true;
  } else if (handshake_.fail_on_soft_error || error.kind == Kind::hard) {
    close(StreamError::unreachable);
  }
}

}  // namespace syngate::tcp
