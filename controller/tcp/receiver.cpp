#include "tcp/receiver.hpp"

#include <algorithm>
#include <utility>

namespace syngate::tcp {
namespace {

// One for each frame of a worker's batch.
constexpr std::size_t max_dupacks = 256;

}  // namespace

Receiver::Stored Receiver::store(Position begin, Bytes payload, Carrier& carrier,
                                 Context& context) {
  const Position end = begin + std::ssize(payload);
  const SeqRange fresh{std::max(begin, rcv_nxt_),
                       std::min(end, fin_received() ? rcv_nxt_ : rcv_adv_)};
  const bool in_sequence = out_of_order_.empty() && begin == rcv_nxt_ && fresh.end == end;
  if (begin < rcv_nxt_ && !payload.empty()) note_duplicate({begin, std::min(end, rcv_nxt_)});
  if (fresh.size() > 0) {
    payload = payload.subspan(static_cast<std::size_t>(fresh.begin - begin),
                              static_cast<std::size_t>(fresh.size()));
    if (!keep(fresh, payload, carrier, context)) return Stored::dropped;
  }
  return in_sequence ? Stored::in_sequence : Stored::irregular;
}

bool Receiver::keep(SeqRange range, Bytes payload, Carrier& carrier, Context& context) {
  const bool in_order = range.begin == rcv_nxt_;
  if (!in_order) {
    const SeqRange* neighbour = out_of_order_.touching(range);
    if (neighbour != nullptr && neighbour->covers(range)) {
      note_duplicate(range);
      add(range);
      return true;
    }
    if (neighbour == nullptr && out_of_order_.size() >= max_gaps(carrier.pages_held())) {
      context.count(Counter::drop_out_of_order_limit);
      return false;
    }
  }
  if (!carrier.store(range.begin, payload)) {
    context.count(Counter::drop_memory);
    return false;
  }
  add(range);
  if (in_order) carrier.advance(rcv_nxt_);
  return true;
}

void Receiver::add(SeqRange range) {
  SYNGATE_CHECK(range.begin >= rcv_nxt_);
  if (fin_ && range.end > *fin_) fin_.reset();
  if (range.begin == rcv_nxt_) {
    rcv_nxt_ = out_of_order_.absorb(range.end);
    return;
  }
  out_of_order_.add(range);
  put_first(range.begin);
}

void Receiver::put_first(Position place) {
  const SeqRange* const block = out_of_order_.touching({place, place});
  if (block == nullptr) return;
  auto* const replaced = std::find_if(newest_.begin(), newest_.end() - 1, [block](Position known) {
    return block->covers({known, known + 1});
  });
  std::shift_right(newest_.begin(), replaced + 1, 1);
  newest_[0] = place;
}

void Receiver::add_fin(Position place) {
  if (fin_received()) return;
  if (place == rcv_nxt_) out_of_order_.clear();
  if (place >= (out_of_order_.empty() ? rcv_nxt_ : out_of_order_[out_of_order_.size() - 1].end))
    fin_ = place;
}

bool Receiver::take_fin() {
  if (fin_ != rcv_nxt_) return false;
  rcv_nxt_ += 1;
  ack_now();
  return true;
}

void Receiver::delay_ack(std::int64_t bytes, Instant now) {
  rcv_mss_ = std::max(rcv_mss_, static_cast<std::int32_t>(bytes));
  if (rcv_nxt_ - last_ack_sent_ > rcv_mss_) return ack_now();
  if (ack_due_at_ != never) return;
  // A young connection's peer is in slow start, or holds its next write back for this ACK. A
  // millisecond still lets a quick reply carry it.
  ack_due_at_ = now + (quick_acks_ > 0 ? 1ms : 40ms);
  quick_acks_ -= quick_acks_ > 0;
}

void Receiver::queue_dupack(Position place, bool sack) {
  ack_now();
  const Dupack dupack{place, std::exchange(dsack_, std::nullopt).value_or(SeqRange{})};
  // Without SACK the sender counts duplicate ACKs, so each is kept. With SACK one ACK for each
  // block and each D-SACK is enough. An ACK with a D-SACK may have no room for another block.
  const SeqRange* const block =
      sack && dupack.duplicate.size() == 0 ? out_of_order_.touching({place, place}) : nullptr;
  const auto redundant = [&](const Dupack& earlier) {
    if (sack && earlier.duplicate.size() > 0) return false;
    return earlier.place < rcv_nxt_ ||
           (block != nullptr && block->covers({earlier.place, earlier.place + 1}));
  };
  std::size_t kept = 0;
  for (std::size_t index = 0; index < dupacks_.size(); ++index) {
    if (!redundant(dupacks_[index])) dupacks_[kept++] = dupacks_[index];
  }
  while (dupacks_.size() > kept) dupacks_.pop_back();
  if (dupacks_.size() == max_dupacks) dupacks_.pop_front();
  dupacks_.push_back(dupack);
}

void Receiver::take_dupack() {
  const Dupack dupack = dupacks_[0];
  dupacks_.pop_front();
  put_first(dupack.place);
  if (dupack.duplicate.size() > 0) dsack_ = dupack.duplicate;
}

std::size_t Receiver::blocks(std::array<SeqRange, max_sack_blocks>& into) const {
  std::size_t count = 0;
  if (dsack_) into[count++] = *dsack_;
  const auto first = into.begin() + count;
  const auto include = [&](SeqRange block) {
    const auto last = into.begin() + count;
    if (count < max_sack_blocks && std::find(first, last, block) == last) into[count++] = block;
  };
  for (const Position place : newest_) {
    if (const SeqRange* block = out_of_order_.touching({place, place})) include(*block);
  }
  for (auto index = out_of_order_.size(); index > 0 && count < max_sack_blocks; --index) {
    include(out_of_order_[index - 1]);
  }
  return count;
}

void Receiver::on_ack_sent(bool with_blocks) {
  last_ack_sent_ = rcv_nxt_;
  if (!with_blocks && has_blocks()) return;  // A bare ACK with room for them is still owed.
  ack_due_at_ = never;
  dsack_.reset();
}

}  // namespace syngate::tcp
