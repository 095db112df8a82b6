// The data that a subflow sends, and the options on its segments.
#include "mptcp/session.hpp"
#include "mptcp/subflow.hpp"

namespace syngate::mptcp {
namespace {

// A DSS with an 8-byte DATA_ACK, an 8-byte data sequence number and a checksum or padding.
constexpr unsigned largest_dss = 28;
// A path may drop SYNs for the option (RFC 8684 3.1).
constexpr unsigned capable_syns = 3;

constexpr unsigned wide_data_ack = 12;

}  // namespace

unsigned Subflow::data_option_size() const {
  return !session_.plain() || leaving_mptcp() ? largest_dss : 0;
}

void Subflow::write_options(const tcp::Outgoing& outgoing, wire::OptionWriter& out) {
  if (session_.plain()) return write_fallback_options(outgoing, out);
  if ((outgoing.flags & wire::syn) != 0) return write_syn_option(outgoing.flags, out);
  if ((outgoing.flags & wire::rst) != 0) return write_reset_options(out);
  if (outgoing.segment == nullptr || outgoing.segment->length == 0) return write_bare_options(out);

  const auto mapping = mapping_of(*outgoing.segment);
  if (is_initial() && session_.key_goes_with_data() &&
      outgoing.segment->begin - outgoing.segment->mapping_skip == 1 + syn_bytes_sent_) {
    auto option = session_.capable_option(2);
    option.data_length = mapping.length;
    option.checksum = mapping.checksum;
    return wire::write(out, option);
  }
  wire::write(out, wire::Dss{session_.data_ack(), mapping});
}

void Subflow::write_syn_option(std::uint8_t flags, wire::OptionWriter& out) const {
  const bool answer = (flags & wire::ack) != 0;
  if (is_initial()) {
    const auto& handshake = tcb_.handshake();
    if (answer ? !handshake.mptcp_withdrawn : handshake.timeouts < capable_syns) {
      wire::write(out, session_.capable_option(answer ? 1 : 0));
    }
  } else if (answer) {
    wire::write(out, wire::MpJoinSynAck{ends_.local_backup, ends_.local_id,
                                        wire::load64(own_proof().data()), local_nonce_});
  } else {
    wire::write(out, wire::MpJoinSyn{ends_.local_backup, ends_.local_id,
                                     session_.remote_key()->token, local_nonce_});
  }
}

void Subflow::write_reset_options(wire::OptionWriter& out) const {
  // A join that has not proved itself learns no key.
  if (failed_checksum_) {
    wire::write_fail(out, session_.receiver().origin() + *failed_checksum_);
  } else if (!reset_reason_ && session_.aborted() && session_.remote_key() &&
             stage_ != Stage::joining) {
    wire::write_fastclose(out, session_.remote_key()->value);
  }
  wire::write_reset_reason(out, reset_reason_.value_or(wire::ResetReason::unspecified));
}

void Subflow::write_bare_options(wire::OptionWriter& out) {
  if (stage_ == Stage::confirming) {
    wire::MpJoinAck option;
    std::copy_n(own_proof().begin(), option.hmac.size(), option.hmac.begin());
    return wire::write(out, option);
  }
  if (is_initial() && session_.key_goes_on_acks()) {
    wire::write(out, session_.capable_option(2));
    if (passed_ == 1 + syn_bytes_received_) return;
  }
  auto ack = session_.data_ack();
  if (!ack) return;
  // Beside timestamps and both keys there is room for only 4 bytes of it (draft, 3.1.1).
  ack->wide &= out.fits(wide_data_ack);
  wire::write(out, wire::Dss{ack});
}

wire::DssMapping Subflow::mapping_for(Offset data, Position begin, std::uint16_t length) const {
  wire::DssMapping mapping{session_.sender().dsn_of(data),
                           static_cast<std::uint32_t>(begin - syn_bytes_sent_), length};
  if (session_.checksums()) mapping.checksum = 0;
  return mapping;
}

wire::DssMapping Subflow::mapping_of(const tcp::SentSegment& segment) const {
  auto mapping = mapping_for(segment.data - segment.mapping_skip,
                             segment.begin - segment.mapping_skip, segment.mapping_length);
  if (mapping.checksum) mapping.checksum = segment.mapping_checksum;
  return mapping;
}

wire::DssMapping Subflow::data_fin_mapping() const {
  auto mapping = mapping_for(streams().out.end(), syn_bytes_sent_, 1);
  mapping.data_fin = true;
  if (mapping.checksum) mapping.checksum = checksum_header(mapping).finish();
  return mapping;
}

bool Subflow::send_data_fin() {
  wire::OptionWriter options;
  wire::write(options, wire::Dss{session_.data_ack(), data_fin_mapping()});
  return tcb_.send_signal(options);
}

bool Subflow::send_signal(wire::OptionWriter options) {
  if (options.fits(wide_data_ack + wire::timestamps_size)) {
    wire::write(options, wire::Dss{session_.data_ack()});
  }
  return tcb_.send_signal(options);
}

tcp::Backlog Subflow::backlog() const {
  if (session_.plain()) return Carrier::backlog();
  if (retiring_) return {.ends = true};
  return session_.backlog_for(*this);
}

bool Subflow::take(tcp::SentSegment& segment) {
  if (session_.plain()) return Carrier::take(segment);
  auto& sender = session_.sender();
  segment.data = sender.next();
  segment.mapping_length = segment.length;
  if (session_.checksums()) {
    auto sum = checksum_header(mapping_of(segment));
    streams().out.bytes().for_each({segment.data, segment.data + segment.length},
                                   [&](Offset, Bytes part) { sum.add(part); });
    segment.mapping_checksum = sum.finish();
  }
  if (sender.reinjecting() && !keep_own_copy(&segment)) return false;
  if (segment.data != segment.begin - 1) session_.forbid_fallback();
  session_.on_data_sent();
  sender.take(segment.length);
  return true;
}

// Copies everything in flight, and `next`. What is sent afterwards is new data again, in the
// stream's order, so that the first such segment marks what this subflow needs of the stream.
bool Subflow::keep_own_copy(const tcp::SentSegment* next) {
  const auto& board = tcb_.sender().board();
  own_.keep({tcb_.sender().acked(), own_end_});
  const auto copy_one = [&](const tcp::SentSegment& segment) {
    const Position end = segment.begin + segment.length;
    if (own_.reserve({segment.begin, end}, tcp::Claim::essential) != end) return false;
    own_.for_each({segment.begin, end}, [&](Position place, MutableBytes part) {
      streams().out.bytes().read(segment.data + (place - segment.begin), part);
    });
    own_end_ = segment.end();
    return true;
  };
  for (auto index = board.find(own_end_); index < board.size(); ++index) {
    if (!copy_one(board[index])) return false;
  }
  return next == nullptr || copy_one(*next);
}

std::pair<const tcp::PageBuffer&, std::int64_t> Subflow::source_of(
    const tcp::SentSegment& segment) const {
  if (segment.begin < own_end_) return {own_, segment.begin};
  return Carrier::source_of(segment);
}

Offset Subflow::still_needed() const {
  const auto& board = tcb_.sender().board();
  const auto index = board.find(own_end_);
  const bool needs = !tcb_.closed() && index < board.size() && board[index].length > 0;
  return needs ? board[index].data : std::numeric_limits<Offset>::max();
}

void Subflow::on_acked(Position place) {
  if (session_.plain()) return Carrier::on_acked(place);
  stale_ = false;
  if (own_.pages() > 0) own_.keep({place, own_end_});
}

}  // namespace syngate::mptcp
