#include "tcp/receiver.hpp"

#include <algorithm>

namespace syngate::tcp {

void Receiver::add(Range range) {
  if (fin_ && range.end > *fin_) fin_.reset();
  if (range.begin == next_) {
    next_ = ahead_.absorb(range.end);
    return;
  }
  ahead_.add(range);
  const Range block = *ahead_.touching(range);
  auto* const replaced = std::find_if(newest_.begin(), newest_.end() - 1, [block](Position place) {
    return block.covers({place, place + 1});
  });
  std::shift_right(newest_.begin(), replaced + 1, 1);
  newest_[0] = range.begin;
}

void Receiver::add_fin(Position place) {
  if (finished()) return;
  if (place == next_) ahead_.clear();
  if (place >= (ahead_.empty() ? next_ : ahead_[ahead_.size() - 1].end)) fin_ = place;
}

bool Receiver::take_fin() {
  if (fin_ != next_) return false;
  ++next_;
  owe_ack_now();
  return true;
}

void Receiver::owe_ack(std::int64_t bytes, Instant now) {
  largest_segment_ = std::max(largest_segment_, static_cast<std::int32_t>(bytes));
  if (next_ - acknowledged_ > largest_segment_) return owe_ack_now();
  if (ack_at_ != never) return;
  // A young connection's peer is in slow start, or holds its next write back for this ACK. A
  // millisecond still lets a quick reply carry it.
  ack_at_ = now + (prompt_acks_ > 0 ? 1ms : 40ms);
  prompt_acks_ -= prompt_acks_ > 0;
}

std::size_t Receiver::blocks(std::array<Range, most_blocks>& into) const {
  std::size_t count = 0;
  if (duplicate_) into[count++] = *duplicate_;
  const auto first = into.begin() + count;
  const auto include = [&](Range block) {
    const auto last = into.begin() + count;
    if (count < most_blocks && std::find(first, last, block) == last) into[count++] = block;
  };
  for (const Position place : newest_) {
    if (const Range* block = ahead_.touching({place, place})) include(*block);
  }
  for (auto index = ahead_.size(); index > 0 && count < most_blocks; --index) {
    include(ahead_[index - 1]);
  }
  return count;
}

void Receiver::on_ack_sent(bool with_blocks) {
  acknowledged_ = next_;
  if (!with_blocks && has_blocks()) return;  // A bare ACK with room for them is still owed.
  ack_at_ = never;
  duplicate_.reset();
}

}  // namespace syngate::tcp
