#include "tcp/transmitter.hpp"

namespace syngate::tcp {
namespace {

// So that one fast connection does not hold up a worker's others.
constexpr std::uint64_t segments_per_turn = 64;

}  // namespace

void Transmitter::update_mss(std::uint16_t first_hop_mtu, unsigned option_size) {
  const unsigned mtu = path_mtu_.value(first_hop_mtu, context_.now);
  max_size_ =
      static_cast<std::uint16_t>(std::min<unsigned>(handshake_.peer_mss(), mtu - header_size_));
  SYNGATE_CHECK(max_size_ > option_size);
  mss_ = static_cast<std::uint16_t>(max_size_ - option_size);
  sender_.set_mss(mss_);
}

bool Transmitter::lower_path_mtu(std::uint32_t reported, std::uint16_t first_hop_mtu) {
  const auto current = path_mtu_.value(first_hop_mtu, context_.now);
  if (reported >= current || current <= PathMtu::minimum(v4_)) return false;
  path_mtu_.lower(reported, v4_, context_.now);
  return true;
}

void Transmitter::suspect_black_hole() {
  if (sender_.backoff() % 2 != 0) return;
  const std::int64_t packet =
      std::min(sender_.scoreboard()[0].length, mss_) + (max_size_ - mss_) + header_size_;
  if (path_mtu_.step_down(packet, v4_, context_.now)) context_.count(Counter::path_mtu_black_holes);
}

Transmitter::Step Transmitter::send(SegmentWriter& writer, Carrier& carrier) {
  Step step = Step::sent;
  const auto enough = context_.counters[Counter::segments_sent] + segments_per_turn;
  while (step == Step::sent && context_.counters[Counter::segments_sent] < enough) {
    step = send_lost(writer);
    if (step == Step::nothing) step = send_new(writer, carrier);
    if (step == Step::nothing && sender_.tlp_due()) {
      step = retransmit(writer, sender_.scoreboard().size() - 1);
    }
    if (step == Step::sent) user_timer_.start(context_.now);
  }
  if (step == Step::nothing) sender_.rest(carrier.backlog().bytes == 0);
  return step;
}

Transmitter::Step Transmitter::send_lost(SegmentWriter& writer) {
  const auto index = sender_.due_retransmission();
  if (!index) return Step::nothing;
  // Beyond a window that shrank, only the first segment is sent, as a window probe.
  const bool outside = sender_.scoreboard()[*index].begin >= sender_.snd_una() + sender_.snd_wnd();
  return outside && *index > 0 ? Step::nothing : retransmit(writer, *index);
}

Transmitter::Step Transmitter::retransmit(SegmentWriter& writer, std::size_t index) {
  if (sender_.pacing_allowance() == 0) return Step::paced;
  const auto room = writer.room();
  if (room.empty()) return Step::no_room;
  writer.send_data(room, sender_.retransmit(index), wire::ack | wire::psh, mss_, max_size_);
  return Step::sent;
}

// Silly window avoidance (RFC 9293 3.8.6.2.1). The end of a write is sent at once, without Nagle's
// delay, unless the scoreboard already holds about twice as many segments as cwnd has full ones.
bool Transmitter::worth_sending(std::int64_t length, const Backlog& backlog) const {
  if (length == mss_) return true;
  if (length < backlog.bytes) return persist_.expired() || 2 * length >= sender_.max_snd_wnd();
  return backlog.ends || std::ssize(sender_.scoreboard()) < 2 * sender_.cwnd() / mss_ + 16;
}

// Whole segments, or all of the backlog if its short end would follow at once anyway.
std::int64_t Transmitter::large_length(std::int64_t most, const Backlog& backlog) const {
  most = std::min({most, sender_.cwnd_room(), wire::LargeFrame::max_payload});
  const bool whole = most == backlog.bytes && worth_sending(most, backlog);
  return std::max<std::int64_t>(whole ? most : most - most % mss_, mss_);
}

// Nothing can be sent now. Runs the persist timer if no ACK is coming to change that.
void Transmitter::persist(const Backlog& backlog) {
  if (backlog.bytes == 0 || !sender_.scoreboard().empty()) {
    persist_.stop();
  } else if (persist_.idle()) {
    persist_.start(context_.now, sender_.rtt());
  } else if (persist_.expired()) {
    persist_.resume();
    context_.count(Counter::window_probes);
    user_timer_.start(context_.now);
    request_probe();
  }
}

Transmitter::Step Transmitter::send_new(SegmentWriter& writer, Carrier& carrier) {
  if (sender_.fin_sent() || sender_.scoreboard().has_losses() ||
      handshake_.must_await_ack(sender_.snd_nxt())) {
    return Step::nothing;
  }
  const auto backlog = carrier.backlog();
  const auto usable = sender_.window_end() - sender_.snd_nxt();
  const auto ready =
      std::max<std::int64_t>(std::min({backlog.bytes, backlog.permitted, usable}), 0);
  auto length = std::min<std::int64_t>(ready, mss_);
  if (length > 0 ? !worth_sending(length, backlog) : !backlog.ends || backlog.bytes > 0) {
    persist(backlog);
    return Step::nothing;
  }
  if (length > 0 && !sender_.may_send(length)) return Step::nothing;
  sender_.end_idle();
  const auto allowance = length > 0 ? sender_.pacing_allowance() : 1;
  if (allowance == 0) return Step::paced;
  const auto room = writer.room();
  if (room.empty()) return Step::no_room;
  if (ready > length && !sender_.sends_singly() && writer.can_send_large()) {
    length = large_length(std::min(ready, allowance), backlog);
  }

  const bool last = length == backlog.bytes;
  SentSegment segment{.begin = sender_.snd_nxt(),
                      .length = static_cast<std::uint16_t>(length),
                      .fin = last && backlog.ends};
  if (length > 0 && !carrier.take(segment)) return Step::nothing;
  persist_.stop();
  std::uint8_t flags = last && length > 0 ? wire::ack | wire::psh : wire::ack;
  if (length > 0 && sender_.take_cwr()) flags |= wire::cwr;
  sender_.send(segment);
  writer.send_data(room, segment, flags, mss_, max_size_);
  return Step::sent;
}

bool Transmitter::send_probe(SegmentWriter& writer) {
  if (probe_due_ && !writer.send_bare(wire::ack, sender_.snd_una() - 1)) return false;
  probe_due_ = false;
  return true;
}

void Transmitter::on_handshake_end() {
  if (sender_.scoreboard().empty()) return;
  user_timer_.restart(context_.now);
  // If our SYN-ACK was lost, the data reached a peer that could not take it yet.
  if (handshake_.transmissions() > 1) sender_.retransmit_all();
}

// A peer that answers with a closed window is alive (RFC 9293 3.8.6.1).
void Transmitter::on_ack(bool progress) {
  if (sender_.scoreboard().empty() || sender_.snd_wnd() == 0) {
    user_timer_.stop();
  } else if (progress) {
    user_timer_.restart(context_.now);
  }
}

}  // namespace syngate::tcp
