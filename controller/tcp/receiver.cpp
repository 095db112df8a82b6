#include "tcp/receiver.hpp"

#include <algorithm>
#include <utility>

namespace syngate::tcp {
namespace {

// One for each frame of a worker's batch.
constexpr std::size_t most_reports = 256;

}  // namespace

void Receiver::add(Range range) {
  if (fin_ && range.end > *fin_) fin_.reset();
  if (range.begin == next_) {
    next_ = ahead_.absorb(range.end);
    return;
  }
  ahead_.add(range);
  put_first(range.begin);
}

void Receiver::put_first(Position place) {
  const Range* const block = ahead_.touching({place, place});
  if (block == nullptr) return;
  auto* const replaced = std::find_if(newest_.begin(), newest_.end() - 1, [block](Position known) {
    return block->covers({known, known + 1});
  });
  std::shift_right(newest_.begin(), replaced + 1, 1);
  newest_[0] = place;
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

void Receiver::owe_report(Position place, bool sack) {
  owe_ack_now();
  const Report report{place, std::exchange(duplicate_, std::nullopt).value_or(Range{})};
  // Without SACK a sender counts the ACKs. With it, each block and each copy must be named.
  // A copy's ACK may have room for nothing else.
  const Range* const block =
      sack && report.duplicate.size() == 0 ? ahead_.touching({place, place}) : nullptr;
  const auto said_anyway = [&](const Report& earlier) {
    if (sack && earlier.duplicate.size() > 0) return false;
    return earlier.place < next_ ||
           (block != nullptr && block->covers({earlier.place, earlier.place + 1}));
  };
  std::size_t kept = 0;
  for (std::size_t index = 0; index < reports_.size(); ++index) {
    if (!said_anyway(reports_[index])) reports_[kept++] = reports_[index];
  }
  while (reports_.size() > kept) reports_.pop_back();
  if (reports_.size() == most_reports) reports_.pop_front();
  reports_.push_back(report);
}

void Receiver::take_report() {
  const Report report = reports_[0];
  reports_.pop_front();
  put_first(report.place);
  if (report.duplicate.size() > 0) duplicate_ = report.duplicate;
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
