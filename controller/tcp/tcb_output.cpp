// What a Tcb sends after its SYN, and when.
#include "tcp/tcb.hpp"
#include "wire/build.hpp"

namespace syngate::tcp {
namespace {

// Segments in one turn, so that one fast connection does not hold up a worker's others.
constexpr int segments_a_turn = 64;

}  // namespace

bool Tcb::flush() {
  stalled_ = !send_due();
  return !stalled_;
}

bool Tcb::send_due() {
  if (closed()) {
    if (last_word_ && !send_bare(*last_word_ | wire::ack, bare_place())) return false;
    last_word_.reset();
    return true;
  }
  if (!synchronized()) {
    const auto& out = carrier_->streams().out;
    const bool waits_for_data = handshake_.data_limit > 0 && out.end() == 0 && !out.closed();
    if (handshake_.transmissions == 0 && !waits_for_data) handshake_.due = true;
    if (handshake_.due && !send_syn()) return false;
    if (!handshake_.early_reply) return send_answers();
  }
  if (handshake_.bare_ack_due && !send_bare(wire::ack, 1)) return false;
  handshake_.bare_ack_due = false;
  if (!send_answers()) return false;
  refresh_mss();
  if (!synchronized()) {
    // RFC 5681 3.1: one segment after a lost SYN-ACK.
    sender_.window().set(handshake_.timeouts > 0 ? mss_ : CongestionWindow::early(mss_));
  }

  Step step = Step::sent;
  for (int count = 0; step == Step::sent && count < segments_a_turn; ++count) {
    step = send_lost();
    if (step == Step::nothing) step = send_new();
    if (step == Step::nothing && sender_.probe_due()) step = resend(sender_.board().size() - 1);
  }
  if (step == Step::no_room) return false;
  if (!synchronized()) return true;

  if (probe_due_) {
    if (!send_bare(wire::ack, sender_.acked() - 1)) return false;
    probe_due_ = false;
  }
  if (receiver_.ack_at() <= context_.now || advertiser_.due(uto())) {
    if (!send_bare(wire::ack, bare_place())) return false;
  }
  return step == Step::nothing;
}

// Bare ACKs, since a sender takes no other for a duplicate.
bool Tcb::send_answers() {
  while (receiver_.owes_report() || answer_due_) {
    if (path_.room().empty()) return false;
    if (receiver_.owes_report()) receiver_.take_report();
    answer_due_ = false;
    send_bare(wire::ack, bare_place());
  }
  return true;
}

void Tcb::refresh_mss() {
  const unsigned overhead = wire::header_overhead(flow_.local.address);
  const unsigned mtu = path_mtu_.value(path_.mtu(), context_.now);
  const unsigned options =
      (clock_.agreed() ? wire::aligned_timestamps_size : 0) + carrier_->data_option_size();
  segment_limit_ = static_cast<std::uint16_t>(std::min<unsigned>(peer_mss_, mtu - overhead));
  mss_ = static_cast<std::uint16_t>(segment_limit_ - options);
  sender_.set_mss(mss_);
}

Tcb::Step Tcb::send_lost() {
  const auto index = sender_.due_retransmission();
  if (!index) return Step::nothing;
  // Beyond a window that shrank, only the first segment goes, as its probe.
  const bool outside = sender_.board()[*index].begin >= sender_.acked() + peer_window_;
  return outside && *index > 0 ? Step::nothing : resend(*index);
}

Tcb::Step Tcb::resend(std::size_t index) {
  const auto room = path_.room();
  if (room.empty()) return Step::no_room;
  ++retransmissions_;
  send_data(room, sender_.resend(index), wire::ack | wire::psh);
  return Step::sent;
}

// Silly window avoidance (RFC 9293 3.8.6.2.1). The end of a write goes at once, without Nagle's
// delay, until small segments are so many that their records would outgrow the window's worth.
bool Tcb::worth_sending(std::int64_t length, const Backlog& backlog) const {
  if (length == mss_) return true;
  if (length < backlog.bytes) return send_small_ || 2 * length >= largest_peer_window_;
  return backlog.ends || std::ssize(sender_.board()) < 2 * sender_.window().size() / mss_ + 16;
}

Tcb::Step Tcb::send_new() {
  if (fin_sent_ || sender_.board().has_losses() || start_in_doubt()) return Step::nothing;
  const auto backlog = carrier_->backlog();
  const auto usable = std::max<Position>(sender_.acked(), 1) + peer_window_ - sender_.next();
  const auto length = std::max<std::int64_t>(
      std::min({backlog.bytes, backlog.permitted, usable, std::int64_t{mss_}}), 0);
  const bool fin = backlog.ends && length == backlog.bytes;

  if (length > 0 ? !worth_sending(length, backlog) : !fin) {
    if (backlog.bytes == 0 || !sender_.board().empty()) {
      persist_at_ = never;
    } else if (persist_at_ == never) {
      persist_backoff_ = 0;
      persist_at_ = context_.now + sender_.rtt().timeout();
    } else if (send_small_) {
      context_.count(Counter::window_probes);
      unanswered_since_ = std::min(unanswered_since_, context_.now);
      probe();
    }
    send_small_ = false;
    return Step::nothing;
  }
  if (length > 0 && !sender_.may_send(length)) return Step::nothing;
  const auto room = path_.room();
  if (room.empty()) return Step::no_room;

  SentSegment segment{
      .begin = sender_.next(), .length = static_cast<std::uint16_t>(length), .fin = fin};
  if (length > 0 && !carrier_->take(segment)) return Step::nothing;
  fin_sent_ = fin;
  persist_at_ = never;
  send_small_ = false;
  std::uint8_t flags = length == backlog.bytes && length > 0 ? wire::ack | wire::psh : wire::ack;
  if (length > 0 && sender_.take_reduction_notice() && ecn_) flags |= wire::cwr;
  send_data(room, sender_.send(segment), flags);
  return Step::sent;
}

void Tcb::send_data(MutableBytes room, const SentSegment& segment, std::uint8_t flags) {
  if (segment.fin) flags |= wire::fin;
  auto options = common_options({flags, &segment});
  options.limit_to(segment_limit_ - segment.length);
  if (synchronized() && advertiser_.due_with_data(uto(), segment.begin)) {
    add_user_timeout(options, segment.begin);
  }
  const bool with_blocks = add_blocks(options);
  auto header = header_for(flags, segment.begin);
  if (ecn_ && !ecn_withdrawn_ && segment.length > 0 && !segment.retransmitted) {
    header.ecn = wire::Ecn::capable;
  }
  emit(room, header, options, &segment);
  receiver_.on_ack_sent(with_blocks);
  unanswered_since_ = std::min(unanswered_since_, context_.now);
}

// Within the peer's window, even one that shrank, so that the segment is not refused. A window
// that only the scale's rounding took back still holds (RFC 7323 2.4): the peer may have all that
// was sent into it, and would then refuse an earlier place.
Position Tcb::bare_place() const {
  if (start_in_doubt() && !closed()) return 1;
  const Position edge = std::max<Position>(sender_.acked(), 1) + peer_window_ + fin_sent_;
  return sender_.next() - edge < Position{1} << send_scale_ ? sender_.next() : edge;
}

bool Tcb::send_bare(std::uint8_t flags, Position place) {
  const auto room = path_.room();
  if (room.empty()) return false;
  auto options = common_options({flags});
  if ((flags & wire::rst) != 0) {
    context_.count(Counter::resets_sent);
  } else {
    if (synchronized() && place >= sender_.acked() && advertiser_.due(uto()))
      add_user_timeout(options, 0);
    add_blocks(options);
  }
  emit(room, header_for(flags, place), options, nullptr);
  receiver_.on_ack_sent(true);
  return true;
}

bool Tcb::send_signal(wire::OptionWriter options) {
  const auto room = path_.room();
  if (room.empty()) return false;
  if (clock_.agreed()) wire::write(options, clock_.option(context_.now));
  emit(room, header_for(wire::ack, bare_place()), options, nullptr);
  return true;
}

void Tcb::send_reset(wire::Seq seq) {
  const auto room = path_.room();
  if (room.empty()) return;
  context_.count(Counter::resets_sent);
  emit(room, {seq, {}, wire::rst}, {}, nullptr);
}

wire::OptionWriter Tcb::common_options(const Outgoing& outgoing) {
  wire::OptionWriter options;
  if (clock_.agreed()) wire::write_aligned(options, clock_.option(context_.now));
  carrier_->write_options(outgoing, options);
  return options;
}

// Returns false if there were blocks and no room for one.
bool Tcb::add_blocks(wire::OptionWriter& options) {
  if (!sack_ || !receiver_.has_blocks()) return true;
  // With an acknowledgment held back, a duplicate would pass for the missing byte's arrival.
  if (carrier_->acknowledgeable(receiver_.next()) != receiver_.next()) return true;
  std::array<Range, Receiver::most_blocks> ranges;
  std::array<wire::SackBlock, Receiver::most_blocks> blocks;
  const auto count = receiver_.blocks(ranges);
  for (std::size_t index = 0; index < count; ++index) {
    blocks[index] = {irs_ + ranges[index].begin, irs_ + ranges[index].end};
  }
  return wire::write_sack(options, std::span(blocks).first(count)) > 0;
}

void Tcb::add_user_timeout(wire::OptionWriter& options, Position data) {
  if (!options.fits(wire::user_timeout_size)) return;
  wire::write_user_timeout(options, uto().policy()->advertise);
  advertiser_.on_sent(uto(), data);
  context_.count(Counter::uto_sent);
}

wire::Header Tcb::header_for(std::uint8_t flags, Position place) {
  const auto open = carrier_->streams().in.open_window();
  const auto field = std::min<std::int64_t>(open >> receive_scale_, 0xffff);
  receiver_.offer(field << receive_scale_);
  if (echo_congestion_) flags |= wire::ece;
  wire::Header header{iss_ + place, irs_ + carrier_->acknowledgeable(receiver_.next()), flags,
                      static_cast<std::uint16_t>(field)};
  const Position urgent_end = carrier_->streams().urgent_out + 1;
  if (urgent_end > std::max({place, sender_.acked(), Position{1}}) && !closed()) {
    header.flags |= wire::urg;
    header.urgent = static_cast<std::uint16_t>(std::min<Position>(urgent_end - place, 0xffff));
  }
  return header;
}

void Tcb::emit(MutableBytes room, wire::Header header, const wire::OptionWriter& options,
               const SentSegment* data) {
  header.marks = marks_;
  const std::size_t length = data != nullptr ? data->length : 0;
  wire::FrameBuilder frame(room, path_.link(), flow_, header, options.padded(), length);
  if (length > 0) {
    const auto [buffer, place] = carrier_->source_of(*data);
    buffer.for_each({place, place + data->length},
                    [&](std::int64_t, Bytes piece) { frame.append(piece); });
  }
  path_.send(frame.finish());
  context_.count(Counter::segments_sent);
}

}  // namespace syngate::tcp
