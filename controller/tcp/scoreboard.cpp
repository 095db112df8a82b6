#include "tcp/scoreboard.hpp"

#include <algorithm>

namespace syngate::tcp {
namespace {

void drop_leading(SentSegment& segment, std::uint16_t count) {
  segment.begin += count;
  segment.data += count;
  segment.length -= count;
  segment.mapping_skip += count;
}

}  // namespace

std::size_t Scoreboard::find(Position place) const {
  return segments_.partition_point([place](const auto& segment) { return segment.end() <= place; });
}

void Scoreboard::stamp(SentSegment& segment, Instant now) {
  segment.sent_at = now;
  segment.order = next_order_++;
}

void Scoreboard::append(SentSegment segment, std::uint16_t mss, Instant now) {
  SYNGATE_CHECK(empty() || segments_.back().end() == segment.begin);
  bytes_out_ += segment.size();
  for (;; drop_leading(segment, mss)) {
    stamp(segment, now);
    segments_.push_back(segment);
    if (segment.length <= mss) return;
    segments_.back().length = mss;
    segments_.back().fin = false;
  }
}

std::size_t Scoreboard::first_lost() {
  SYNGATE_CHECK(has_losses());
  auto index = find(lost_from_);
  while (!segments_[index].lost) ++index;
  lost_from_ = segments_[index].begin;
  return index;
}

const SentSegment& Scoreboard::resend(std::size_t index, std::uint16_t mss, RateStamp rate,
                                      Instant now) {
  if (segments_[index].length > mss) {
    auto rest = segments_[index];
    drop_leading(rest, mss);
    segments_[index].length = mss;
    segments_[index].fin = false;
    segments_.insert(index + 1, rest);
    if (rest.sacked) ++sacked_segments_;
  }
  auto& segment = segments_[index];
  if (std::exchange(segment.lost, false)) lost_out_ -= segment.size();
  segment.retransmitted = true;
  segment.rate = rate;
  stamp(segment, now);
  resent_.push_back({segment.begin, segment.order});
  return segment;
}

void Scoreboard::deliver(const SentSegment& segment, Delivery& delivery) {
  delivery.bytes += segment.size();
  if (segment.lost) lost_out_ -= segment.size();
  if (segment.retransmitted) {
    delivery.includes_retransmission = true;
  } else {
    delivery.timed_from = std::max(delivery.timed_from.value_or(segment.sent_at), segment.sent_at);
    delivery.reordered |= segment.end() < fack_;
  }
  fack_ = std::max(fack_, segment.end());
  if (segment.retransmitted && segment.sent_at > delivery.plausible_until) return;
  if (!delivery.latest_order || sent_before(*delivery.latest_order, segment.order)) {
    delivery.latest_order = segment.order;
    delivery.latest_sent_at = segment.sent_at;
    delivery.latest_stamp = segment.rate;
  }
}

void Scoreboard::acknowledge(Position place, Delivery& delivery) {
  while (!empty() && segments_.front().begin < place) {
    auto& front = segments_.front();
    auto done = front;
    if (front.end() > place) {
      done.length = static_cast<std::uint16_t>(place - front.begin);
      done.fin = false;
      drop_leading(front, done.length);
    } else {
      sacked_segments_ -= front.sacked;
      segments_.pop_front();
    }
    bytes_out_ -= done.size();
    if (done.sacked) {
      sacked_out_ -= done.size();
    } else {
      deliver(done, delivery);
    }
  }
  while (!resent_.empty() && resent_.front().begin < place) resent_.pop_front();
}

void Scoreboard::sack(SeqRange block, Delivery& delivery) {
  // A block mostly repeats or extends one of the last acknowledgment's.
  Position from = block.begin;
  for (const SeqRange known : known_blocks_) {
    if (known.begin <= block.begin && from < known.end) from = known.end;
  }
  for (auto index = find(from); index < size() && segments_[index].end() <= block.end; ++index) {
    auto& segment = segments_[index];
    if (segment.sacked || segment.begin < block.begin) continue;
    deliver(segment, delivery);
    segment.lost = false;
    segment.sacked = true;
    sacked_out_ += segment.size();
    ++sacked_segments_;
  }
}

void Scoreboard::acknowledge_selectively(std::span<const SeqRange> blocks, Delivery& delivery) {
  // Blocks come newest first. Taken in that order, the older ones would pass for reordering.
  auto ascending = known_blocks_;
  const auto given =
      std::ranges::partial_sort_copy(blocks, ascending, {}, &SeqRange::begin, &SeqRange::begin);
  std::for_each(ascending.begin(), given.out, [&](SeqRange block) { sack(block, delivery); });
  known_blocks_ = ascending;
}

void Scoreboard::mark_lost(std::size_t index) {
  auto& segment = segments_[index];
  if (segment.lost || segment.sacked) return;
  lost_from_ = has_losses() ? std::min(lost_from_, segment.begin) : segment.begin;
  segment.lost = true;
  lost_out_ += segment.size();
}

std::optional<Instant> Scoreboard::mark_lost_before(std::uint32_t order, Instant cutoff) {
  std::optional<Instant> spared;
  const auto judge = [&](std::size_t index) {
    const auto& segment = segments_[index];
    if (segment.sacked || segment.lost) return true;
    if (!sent_before(segment.order, order)) return false;
    if (segment.sent_at > cutoff) {
      spared = std::min(spared.value_or(never), segment.sent_at);
      return false;
    }
    mark_lost(index);
    return true;
  };
  for (auto index = find(rack_checked_); index < size(); ++index) {
    if (!segments_[index].retransmitted && !judge(index)) break;
    rack_checked_ = segments_[index].end();
  }
  for (; !resent_.empty(); resent_.pop_front()) {
    const auto index = find(resent_.front().begin);
    if (index < size() && segments_[index].order == resent_.front().order && !judge(index)) break;
  }
  return spared;
}

void Scoreboard::mark_all_lost() {
  for (std::size_t index = 0; index < size(); ++index) mark_lost(index);
  resent_.clear();
}

void Scoreboard::forget_sacks() {
  for (std::size_t index = 0; index < size(); ++index) segments_[index].sacked = false;
  sacked_out_ = 0;
  sacked_segments_ = 0;
  known_blocks_ = {};
  fack_ = syn_position;
}

void Scoreboard::forget_losses() {
  for (std::size_t index = 0; index < size(); ++index) {
    auto& segment = segments_[index];
    // A lost retransmission stays marked: it has left `resent_`, so RACK would not find it again.
    if (segment.lost && !segment.retransmitted) {
      segment.lost = false;
      lost_out_ -= segment.size();
    }
  }
  rack_checked_ = syn_position;
}

}  // namespace syngate::tcp
