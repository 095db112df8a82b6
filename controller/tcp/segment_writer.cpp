#include "tcp/segment_writer.hpp"

#include "wire/build.hpp"

namespace syngate::tcp {

// If the 40 bytes do not suffice, timestamps are left out first, and then the user timeout.
wire::OptionWriter SegmentWriter::syn_options(std::uint8_t flags, std::uint16_t mss) {
  auto& handshake = from_.handshake;
  wire::OptionWriter options;
  wire::write_mss(options, mss);
  if (handshake.sack()) wire::write_sack_permitted(options);
  if (handshake.rcv_wscale() != 0) wire::write_window_scale(options, handshake.rcv_wscale());
  from_.carrier.write_options({flags}, options);
  handshake.write_fastopen(options);
  if (from_.advertiser.enabled(uto()) && options.fits(wire::user_timeout_size)) {
    wire::write_user_timeout(options, uto().policy()->advertise);
    from_.context.count(Counter::uto_sent);
  }
  if (!handshake.fit_timestamps(options)) {
    from_.clock.forget();
  } else if ((flags & wire::ack) == 0 || from_.clock.agreed()) {
    wire::write(options, from_.clock.option(from_.context.now));
  }
  return options;
}

bool SegmentWriter::send_syn() {
  const auto frame = room();
  if (frame.empty()) return false;
  auto& handshake = from_.handshake;
  auto& streams = from_.carrier.streams();
  const bool is_syn_ack = handshake.state() != Handshake::State::syn_sent;
  const bool retransmission = handshake.transmissions() > 0;
  const std::uint8_t flags = is_syn_ack ? wire::syn | wire::ack | from_.ecn.syn_ack_flags()
                                        : wire::syn | from_.ecn.syn_flags(retransmission);
  const auto mss = static_cast<std::uint16_t>(from_.path.mtu() -
                                              wire::header_overhead(from_.flow.local.address));
  const auto options = syn_options(flags, std::min(mss, from_.path.advmss()));
  const SentSegment data{.length = handshake.fit_data(streams.out.end() - stream_start, mss,
                                                      std::ssize(options.padded()))};
  if (retransmission) from_.context.count(Counter::segments_retransmitted);

  const auto window = std::min<std::int64_t>(streams.in.open_window(), SG_SYNACK_WINDOW);
  wire::Header header{handshake.iss(), {}, flags, static_cast<std::uint16_t>(window)};
  if (is_syn_ack) {
    from_.receiver.advertise(window);
    header.ack = to_seq(from_.receiver.rcv_nxt(), handshake.irs());
  }
  emit(frame, header, options, &data);
  from_.receiver.on_ack_sent(true);
  handshake.on_syn_sent(from_.context.now, from_.sender.rtt());
  return true;
}

// An urgent pointer would be wrong in all copies of the header but the first.
bool SegmentWriter::can_send_large() const {
  return from_.synchronized && snd_up() <= from_.sender.snd_nxt() &&
         from_.carrier.allows_large_sends() && from_.path.takes_large_frames();
}

void SegmentWriter::send_data(MutableBytes room, const SentSegment& segment, std::uint8_t flags,
                              std::uint16_t mss, std::int64_t max_size) {
  if (segment.fin) flags |= wire::fin;
  if (!from_.ecn.negotiated()) flags &= static_cast<std::uint8_t>(~wire::cwr);
  auto options = common_options({flags, &segment});
  options.limit_to(static_cast<unsigned>(max_size - std::min(segment.length, mss)));
  if (from_.synchronized && from_.advertiser.due_with_data(uto(), segment.begin)) {
    add_user_timeout(options, segment.begin);
  }
  const bool with_blocks = add_sack(options);
  auto header = header_for(flags, segment.begin);
  if (from_.ecn.sends_ect() && segment.length > 0 && !segment.retransmitted) {
    header.ecn = wire::EcnField::capable;
  }
  if (segment.length > mss) {
    emit_large(room, header, options, segment, mss);
  } else {
    emit(room, header, options, &segment);
  }
  from_.receiver.on_ack_sent(with_blocks);
}

// The sequence number stays within the peer's window, even one that shrank, so that the segment is
// accepted. But if only the rounding of the window scale made it shrink (RFC 7323 2.4), the peer
// may hold all that was sent, and would refuse a number below snd_nxt.
Position SegmentWriter::bare_position() const {
  const Position snd_nxt = from_.sender.snd_nxt();
  if (from_.handshake.must_await_ack(snd_nxt) && !from_.closed) return first_position;
  const Position edge = from_.sender.window_end() + from_.sender.fin_sent();
  return snd_nxt - edge < std::int64_t{1} << from_.handshake.snd_wscale() ? snd_nxt : edge;
}

bool SegmentWriter::send_bare(std::uint8_t flags, Position seq) {
  const auto frame = room();
  if (frame.empty()) return false;
  auto options = common_options({flags});
  if ((flags & wire::rst) != 0) {
    from_.context.count(Counter::resets_sent);
  } else {
    if (from_.synchronized && seq >= from_.sender.snd_una() && from_.advertiser.due(uto())) {
      add_user_timeout(options, syn_position);
    }
    add_sack(options);
  }
  emit(frame, header_for(flags, seq), options, nullptr);
  from_.receiver.on_ack_sent(true);
  return true;
}

bool SegmentWriter::send_signal(wire::OptionWriter options) {
  const auto frame = room();
  if (frame.empty()) return false;
  if (from_.clock.agreed()) wire::write(options, from_.clock.option(from_.context.now));
  emit(frame, header_for(wire::ack, bare_position()), options, nullptr);
  return true;
}

void SegmentWriter::send_reset(wire::Seq seq) {
  const auto frame = room();
  if (frame.empty()) return;
  from_.context.count(Counter::resets_sent);
  emit(frame, {seq, {}, wire::rst}, {}, nullptr);
}

wire::OptionWriter SegmentWriter::common_options(const Outgoing& outgoing) {
  wire::OptionWriter options;
  if (from_.clock.agreed()) wire::write_aligned(options, from_.clock.option(from_.context.now));
  from_.carrier.write_options(outgoing, options);
  return options;
}

// Returns false if there were blocks and no room for one.
bool SegmentWriter::add_sack(wire::OptionWriter& options) {
  const auto& receiver = from_.receiver;
  if (!from_.handshake.sack() || !receiver.has_blocks()) return true;
  // While the carrier holds back the ACK of a byte, a D-SACK would tell the peer that it arrived.
  if (from_.carrier.acknowledgeable(receiver.rcv_nxt()) != receiver.rcv_nxt()) return true;
  std::array<SeqRange, max_sack_blocks> ranges;
  std::array<wire::SackBlock, max_sack_blocks> blocks;
  const auto count = receiver.blocks(ranges);
  const wire::Seq irs = from_.handshake.irs();
  for (std::size_t index = 0; index < count; ++index) {
    blocks[index] = {to_seq(ranges[index].begin, irs), to_seq(ranges[index].end, irs)};
  }
  return wire::write_sack(options, std::span(blocks).first(count)) > 0;
}

void SegmentWriter::add_user_timeout(wire::OptionWriter& options, Position data) {
  if (!options.fits(wire::user_timeout_size)) return;
  wire::write_user_timeout(options, uto().policy()->advertise);
  from_.advertiser.on_sent(uto(), data);
  from_.context.count(Counter::uto_sent);
}

wire::Header SegmentWriter::header_for(std::uint8_t flags, Position seq) {
  const auto& handshake = from_.handshake;
  auto& streams = from_.carrier.streams();
  const auto scale = handshake.rcv_wscale();
  const auto window = std::min<std::int64_t>(streams.in.open_window() >> scale, 0xffff);
  from_.receiver.advertise(window << scale);
  if (from_.ecn.ece_due()) flags |= wire::ece;
  const Position ack = from_.carrier.acknowledgeable(from_.receiver.rcv_nxt());
  wire::Header header{to_seq(seq, handshake.iss()), to_seq(ack, handshake.irs()), flags,
                      static_cast<std::uint16_t>(window)};
  if (snd_up() > std::max({seq, from_.sender.snd_una(), first_position}) && !from_.closed) {
    header.flags |= wire::urg;
    header.urgent = static_cast<std::uint16_t>(std::min<std::int64_t>(snd_up() - seq, 0xffff));
  }
  return header;
}

void SegmentWriter::emit(MutableBytes room, wire::Header header, const wire::OptionWriter& options,
                         const SentSegment* data) {
  header.marks = from_.marks;
  const std::size_t length = data != nullptr ? data->length : 0;
  wire::FrameBuilder frame(room, from_.path.link(), from_.flow, header, options.padded(), length);
  if (length > 0) {
    Payload payload;
    from_.carrier.gather(*data, payload);
    for (const Bytes piece : payload) frame.append(piece);
  }
  from_.path.send(frame.finish());
  from_.context.count(Counter::segments_sent);
}

// Without PSH, a receiver that merges segments holds the last ones back, and their ACK with them.
void SegmentWriter::emit_large(MutableBytes room, wire::Header header,
                               const wire::OptionWriter& options, const SentSegment& data,
                               std::uint16_t mss) {
  header.marks = from_.marks;
  header.flags |= wire::psh;
  Payload payload;
  from_.carrier.gather(data, payload);
  from_.path.send_large(wire::build_large(room, from_.path.link(), from_.flow, header,
                                          options.padded(), {payload.data(), payload.size()}, mss));
  from_.context.count(Counter::large_sends);
  from_.context.counters.add(Counter::segments_sent, (data.length + mss - 1U) / mss);
}

}  // namespace syngate::tcp
