#include "mptcp/subflow_receiver.hpp"

namespace syngate::mptcp {

using tcp::Counter;

SubflowReceiver::Taken SubflowReceiver::take_mapping(const wire::DssMapping& option,
                                                     Position begin) {
  SYNGATE_CHECK(option.length > 0);
  if (option.checksum.has_value() != data_.capable.checksums()) {
    data_.context.count(Counter::mptcp_bad_option);
    return Taken::invalid;
  }
  const Offset offset = data_.receiver.offset_of(option.dsn);
  Mapping mapping{{begin, begin + option.length - option.data_fin}, offset, option.data_fin};
  if (option.checksum) {
    auto whole = option;
    whole.dsn = data_.receiver.dsn_of(offset);
    mapping.checked = true;
    mapping.header = checksum_header(whole).add_number(*option.checksum);
  }
  if (mapping.range.size() == 0) {
    if (mapping.checked && mapping.header.finish() != 0) {
      data_.context.count(Counter::mptcp_bad_checksum);
    } else {
      take_data_fin(offset);
    }
    return Taken::yes;
  }
  if (mapping.range.end > passed_) {
    if (const Taken taken = queue(mapping); taken != Taken::yes) return taken;
  }
  if (offset != tcp::to_offset(begin)) fallback_.forbid();
  if (mapping.data_fin && !mapping.checked) take_data_fin(mapping.offset_of(mapping.range.end));
  return Taken::yes;
}

SubflowReceiver::Taken SubflowReceiver::queue(const Mapping& mapping) {
  // A mapping is 48 bytes, and a page holds 8 segments of the smallest usual size.
  const bool full = mappings_.size() >= 64 + 8 * buffer_.pages() &&
                    (mapping.range.begin > passed_ || next_is_mapped());
  const auto result = mapping.range.begin > tcb_.receiver().rcv_adv()
                          ? MappingQueue::Result::contradiction
                          : mappings_.add(mapping, full);
  if (result == MappingQueue::Result::added) return Taken::yes;
  const bool no_room = result == MappingQueue::Result::full;
  data_.context.count(no_room ? Counter::drop_out_of_order_limit : Counter::mptcp_bad_mapping);
  return no_room ? Taken::no_room : Taken::invalid;
}

void SubflowReceiver::take_data_fin(Offset place) {
  if (!data_.receiver.end_at(place)) data_.context.count(Counter::mptcp_bad_option);
  tcb_.ack_now();
}

// Data behind a gap in the stream is dropped if it cannot be kept, since what fills the gap may be
// queued behind it in this subflow. It gets no DATA_ACK, so the peer reinjects it (3.3.6).
bool SubflowReceiver::pass(Offset place, Bytes bytes, bool buffered) {
  const Offset next = data_.streams.in.next();
  if (data_.receiver.store(place, bytes, buffered)) {
    if (place == next) fallback_.on_received(bytes);
    return true;
  }
  if (!buffered && place <= next) return false;
  data_.context.count(Counter::drop_memory);
  fallback_.forbid();
  return true;
}

void SubflowReceiver::on_passed(const Mapping& mapping, Position end) {
  passed_ = end;
  if (mapping.checked && mapping.data_fin) take_data_fin(mapping.offset_of(end));
}

bool SubflowReceiver::store(Position begin, Bytes bytes) {
  const tcp::SeqRange range{begin, begin + std::ssize(bytes)};
  // The usual case needs no buffer: the segment is next, and its mapping can be checked at once.
  const Mapping* const mapping = begin == passed_ ? mappings_.at(begin) : nullptr;
  if (mapping != nullptr && mapping->range.covers(range)) {
    auto sum = mapping->header;
    if (!mapping->checked || (mapping->range == range && sum.add(bytes).finish() == 0)) {
      if (!pass(mapping->offset_of(begin), bytes, false)) return false;
      on_passed(*mapping, range.end);
      return true;
    }
  }
  buffer_.keep({passed_, highest_});
  const auto in_order = data_.streams.out.peer_reads() ? tcp::Claim::request : tcp::Claim::in_order;
  const bool is_next = begin == tcb_.receiver().rcv_nxt();
  if (!buffer_.write(begin, bytes, is_next ? in_order : tcp::Claim::spare)) return false;
  highest_ = std::max(highest_, range.end);
  return true;
}

bool SubflowReceiver::checksum_holds(const Mapping& mapping) const {
  if (mapping.range.begin != passed_) return false;
  auto sum = mapping.header;
  buffer_.for_each(mapping.range, [&](Position, Bytes part) { sum.add(part); });
  return sum.finish() == 0;
}

std::optional<Counter> SubflowReceiver::advance(Position next) {
  while (passed_ < next) {
    const Mapping* const mapping = mappings_.at(passed_);
    if (mapping == nullptr) return Counter::mptcp_bad_mapping;
    if (mapping->checked && next < mapping->range.end) break;
    if (mapping->checked && !checksum_holds(*mapping)) {
      failed_checksum_ = mapping->data;
      return Counter::mptcp_bad_checksum;
    }
    const Position end = std::min(mapping->range.end, next);
    buffer_.for_each({passed_, end},
                     [&](Position at, Bytes part) { pass(mapping->offset_of(at), part, true); });
    on_passed(*mapping, end);
  }
  mappings_.at(passed_);
  buffer_.keep({passed_, highest_});
  return std::nullopt;
}

void SubflowReceiver::hand_over(FallbackCarrier& carrier) {
  buffer_.for_each({passed_, highest_}, [&](Position at, Bytes part) { carrier.adopt(at, part); });
  buffer_.keep({});
  mappings_.clear();
}

}  // namespace syngate::mptcp
