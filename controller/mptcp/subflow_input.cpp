// What a subflow does with the options and the data that arrive (RFC 8684 3.3).
#include "mptcp/session.hpp"
#include "mptcp/subflow.hpp"

namespace syngate::mptcp {

using tcp::Counter;
using wire::ResetReason;

bool Subflow::inspect(const tcp::Arrival& arrival) {
  const auto& signals = arrival.segment.options.mptcp;
  if (session_.plain()) return inspect_after_fallback(arrival);
  if (signals.malformed) session_.context().count(Counter::mptcp_bad_option);
  if (is_initial()) {
    if (!session_.inspect_opening(*this, arrival)) return false;
    if (session_.plain() || !session_.receiver().anchored()) return true;
  } else if (stage_ != Stage::joined && !inspect_join(signals)) {
    return false;
  }
  if (retry_at_ != never) {  // It answered after its address was withdrawn.
    retry_at_ = never;
    stale_ = false;
  }
  if (signals.join_ack) tcb_.ack_soon();
  if (!check_options_survive(arrival) || !(session_.plain() || inspect_signals(arrival))) {
    return false;
  }
  if (session_.plain()) return inspect_after_fallback(arrival);

  const auto mapping = mapping_in(arrival);
  // The first bytes must bring their own mapping (3.7). Linux's refused Fast Open data has none,
  // and the mappings behind it do not count it.
  const bool first = is_initial() && arrival.begin == passed_ && passed_ == 1 + syn_bytes_received_;
  if (first && !arrival.segment.payload.empty() && (!mapping || is_bare_data_fin(*mapping))) {
    give_up(Counter::mptcp_bad_mapping);
    return !tcb_.closed();
  }
  if (mapping && !take_mapping(*mapping, arrival)) return false;
  // This FIN closes only the subflow, and must never pass for the end of the stream.
  if (arrival.segment.has(wire::fin) && signals.present && !session_.receiver().knows_end()) {
    session_.forbid_fallback();
  }
  return true;
}

bool Subflow::inspect_signals(const tcp::Arrival& arrival) {
  const auto& signals = arrival.segment.options.mptcp;
  auto& context = session_.context();
  if (signals.dss && signals.dss->data_ack) {
    session_.on_data_ack(*signals.dss->data_ack, arrival.window);
  }
  if (signals.join_syn || signals.join_syn_ack || signals.reset ||
      (is_initial() ? signals.join_ack.has_value() : signals.capable.has_value())) {
    context.count(Counter::mptcp_bad_option);
  }
  if (signals.add_address) session_.on_add_address(*signals.add_address);
  for (const auto id : signals.removed_ids) session_.on_remove_address(id);
  if (signals.backup) {
    context.count(Counter::mptcp_priority_changes);
    ends_.remote_backup = *signals.backup;
  }
  if (signals.fastclose_key) session_.on_fastclose(*signals.fastclose_key);
  if (signals.fail && !tcb_.closed()) {
    context.count(Counter::mptcp_fail_received);
    if (!session_.fall_back()) reset(ResetReason::middlebox);
  }
  return !tcb_.closed();
}

// The first data may carry its mapping in MP_CAPABLE, which leaves the numbers implied.
std::optional<wire::DssMapping> Subflow::mapping_in(const tcp::Arrival& arrival) const {
  const auto& signals = arrival.segment.options.mptcp;
  if (const auto& option = signals.capable;
      option && option->data_length.value_or(0) > 0 && is_initial() && session_.is_server()) {
    return wire::DssMapping{session_.receiver().origin() + syn_bytes_received_, 1,
                            *option->data_length, option->checksum};
  }
  return signals.dss ? signals.dss->mapping : std::nullopt;
}

bool Subflow::take_mapping(const wire::DssMapping& option, const tcp::Arrival& arrival) {
  auto& context = session_.context();
  const Offset data = session_.receiver().offset_of(option.dsn);
  const Position begin =
      wire::unwrap(wire::Seq{option.subflow_seq}, {}, arrival.begin) + syn_bytes_received_;
  if (option.length == 0) {  // The infinite mapping.
    if (data != begin - 1 || !session_.fall_back()) reset(ResetReason::protocol_error);
    session_.on_signals_after_fallback(arrival.segment.options.mptcp);
    return !tcb_.closed();
  }
  if (option.checksum.has_value() != session_.checksums()) {
    context.count(Counter::mptcp_bad_option);
    reset(ResetReason::protocol_error);
    return false;
  }

  Mapping mapping{{begin, begin + option.length - option.data_fin}, data, option.data_fin};
  if (option.checksum) {
    auto whole = option;
    whole.dsn = session_.receiver().origin() + data;
    mapping.checked = true;
    mapping.header = checksum_header(whole).add_number(*option.checksum);
  }
  if (mapping.range.size() == 0) {
    if (mapping.checked && mapping.header.finish() != 0) {
      context.count(Counter::mptcp_bad_checksum);
    } else {
      take_data_fin(data);
    }
    return true;
  }
  if (mapping.range.end > passed_) {
    // A mapping is 48 bytes, and a page holds 8 segments of the least usual size.
    const bool full = mappings_.size() >= 64 + 8 * received_.pages() &&
                      (begin > passed_ || mappings_.at(passed_) != nullptr);
    const auto result = begin > tcb_.receiver().edge() ? MappingQueue::Result::contradiction
                                                       : mappings_.add(mapping, full);
    if (result == MappingQueue::Result::full) {
      context.count(Counter::drop_out_of_order_limit);
      return false;
    }
    if (result == MappingQueue::Result::contradiction) {
      context.count(Counter::mptcp_bad_mapping);
      reset(ResetReason::protocol_error);
      return false;
    }
  }
  if (data != begin - 1) session_.forbid_fallback();
  if (mapping.data_fin && !mapping.checked) take_data_fin(mapping.offset_of(mapping.range.end));
  return true;
}

void Subflow::take_data_fin(Offset place) {
  if (!session_.receiver().end_at(place)) session_.context().count(Counter::mptcp_bad_option);
  tcb_.ack_soon();
}

// Data behind a gap is dropped if it cannot be kept, since what fills the gap may be queued behind
// it in this subflow (3.3.1). It gets no DATA_ACK, so the peer sends it again (3.3.6).
bool Subflow::pass(Offset place, Bytes bytes, bool moved) {
  auto& context = session_.context();
  const Offset next = streams().in.next();
  if (session_.receiver().store(place, bytes, moved)) {
    if (place == next && session_.may_fall_back()) {
      session_.resend_guard().on_received(bytes, context.now);
    }
    return true;
  }
  if (!moved && place <= next) return false;
  context.count(Counter::drop_memory);
  session_.forbid_fallback();
  return true;
}

// The usual case: the segment is next, and its mapping says all that is needed.
bool Subflow::pass_directly(const Mapping& mapping, Position begin, Bytes bytes, bool& kept) {
  const tcp::Range range{begin, begin + std::ssize(bytes)};
  if (!mapping.range.covers(range)) return false;
  if (mapping.checked) {
    auto sum = mapping.header;
    if (mapping.range != range || sum.add(bytes).finish() != 0) return false;
  }
  kept = pass(mapping.offset_of(begin), bytes, false);
  if (!kept) return true;
  passed_ = range.end;
  if (mapping.checked && mapping.data_fin) take_data_fin(mapping.offset_of(passed_));
  return true;
}

bool Subflow::store(Position begin, Bytes bytes) {
  if (session_.plain()) return store_plain(begin, bytes);
  // Nothing vouches for the data of a join's SYN-ACK.
  if (!tcb_.ever_synchronized()) return is_initial() && Carrier::store(begin, bytes);
  if (begin == passed_) {
    const Mapping* const mapping = mappings_.at(begin);
    if (bool kept = false; mapping != nullptr && pass_directly(*mapping, begin, bytes, kept)) {
      return kept;
    }
  }
  received_.keep({passed_, highest_received_});
  const bool next = begin == tcb_.receiver().next();
  const auto urgent = streams().out.peer_reads() ? tcp::Claim::request : tcp::Claim::in_order;
  if (!received_.write(begin, bytes, next ? urgent : tcp::Claim::spare)) return false;
  highest_received_ = std::max(highest_received_, begin + std::ssize(bytes));
  return true;
}

// Returns false if nothing more can be passed on for now.
bool Subflow::pass_buffered(const Mapping& mapping, Position next) {
  const tcp::Range range{passed_, std::min(mapping.range.end, next)};
  if (mapping.checked) {
    if (range.end < mapping.range.end) return false;
    auto sum = mapping.header;
    received_.for_each(range, [&](Position, Bytes part) { sum.add(part); });
    if (range != mapping.range || sum.finish() != 0) {
      failed_checksum_ = mapping.data;
      give_up(Counter::mptcp_bad_checksum);
      return false;
    }
  }
  received_.for_each(
      range, [&](Position place, Bytes part) { pass(mapping.offset_of(place), part, true); });
  passed_ = range.end;
  if (mapping.checked && mapping.data_fin) take_data_fin(mapping.offset_of(passed_));
  return true;
}

void Subflow::advance(Position next) {
  if (session_.plain() || !tcb_.ever_synchronized()) {
    Carrier::advance(next);
    return watch_held_byte();
  }
  while (passed_ < next) {
    const Mapping* const mapping = mappings_.at(passed_);
    if (mapping == nullptr) return give_up(Counter::mptcp_bad_mapping);
    if (!pass_buffered(*mapping, next)) break;
  }
  if (session_.plain()) return;
  mappings_.at(passed_);
  received_.keep({passed_, highest_received_});
  session_.on_data();
}

void Subflow::on_fin() {
  if (session_.plain()) return Carrier::on_fin();
  session_.on_subflow_fin(*this);
}

std::size_t Subflow::pages_held() const { return Carrier::pages_held() + received_.pages(); }

}  // namespace syngate::mptcp
