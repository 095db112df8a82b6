#include "mptcp/subflow_sender.hpp"

namespace syngate::mptcp {

bool SubflowSender::map(tcp::SentSegment& segment, const DssCodec& dss) {
  segment.data = data_.sender.next();
  segment.mapping_length = segment.length;
  if (data_.capable.checksums()) {
    auto sum = checksum_header(dss.mapping_of(segment));
    data_.streams.out.bytes().for_each({segment.data, segment.data + segment.length},
                                       [&](Offset, Bytes part) { sum.add(part); });
    segment.mapping_checksum = sum.finish();
  }
  // With all older segments copied too, those without a copy are in the stream's order. So the
  // first of them marks what this subflow needs of the stream.
  return !data_.sender.reinjecting() || (copy_in_flight() && copy(segment));
}

bool SubflowSender::copy(const tcp::SentSegment& segment) {
  const tcp::SeqRange range{segment.begin, segment.begin + segment.length};
  if (copy_.reserve(range, tcp::Claim::essential) != range.end) return false;
  copy_.for_each(range, [&](Position at, MutableBytes part) {
    data_.streams.out.bytes().read(segment.data + (at - segment.begin), part);
  });
  copied_end_ = segment.end();
  return true;
}

bool SubflowSender::copy_in_flight() {
  const auto& scoreboard = sender_.scoreboard();
  copy_.keep({sender_.snd_una(), copied_end_});
  for (auto index = scoreboard.find(copied_end_); index < scoreboard.size(); ++index) {
    if (!copy(scoreboard[index])) return false;
  }
  return true;
}

bool SubflowSender::gather_copy(const tcp::SentSegment& segment, tcp::Payload& payload) const {
  if (segment.begin >= copied_end_) return false;
  copy_.for_each({segment.begin, segment.begin + segment.length},
                 [&](Position, Bytes piece) { payload.push_back(piece); });
  return true;
}

bool SubflowSender::can_reinject() const {
  return sender_.scoreboard().find(reinjected_end_) < sender_.scoreboard().size();
}

bool SubflowSender::reinject() {
  const auto& scoreboard = sender_.scoreboard();
  bool any = false;
  for (auto index = scoreboard.find(reinjected_end_); index < scoreboard.size(); ++index) {
    const auto& segment = scoreboard[index];
    any |= data_.sender.reinject({segment.data, segment.data + segment.length});
  }
  reinjected_end_ = sender_.snd_nxt();
  if (any) data_.context.count(tcp::Counter::mptcp_reinjections);
  return any;
}

Offset SubflowSender::still_needed() const {
  const auto& scoreboard = sender_.scoreboard();
  const auto index = scoreboard.find(copied_end_);
  const bool needs = index < scoreboard.size() && scoreboard[index].length > 0;
  return needs ? scoreboard[index].data : Offset::max();
}

}  // namespace syngate::mptcp
