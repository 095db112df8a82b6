#include "tcp/send_stream.hpp"

namespace syngate::tcp {

Claim SendStream::next_claim() const {
  return end_ < essential_until() ? Claim::essential : Claim::spare;
}

Offset SendStream::reserve(std::size_t most) {
  if (closed_ || abandoned_) return end_;
  const auto wanted =
      end_ + static_cast<std::int64_t>(std::min(most, static_cast<std::size_t>(room())));
  const auto first = std::clamp(essential_until(), end_, wanted);
  const auto reached = buffer_.reserve({end_, first}, Claim::essential);
  return reached < first ? reached : buffer_.reserve({first, wanted}, Claim::spare);
}

std::size_t SendStream::write(Bytes data) {
  const auto count = static_cast<std::size_t>(reserve(data.size()) - end_);
  buffer_.write(end_, data.first(count), Claim::owed);
  end_ += static_cast<std::int64_t>(count);
  prepared_ = 0;
  return count;
}

std::size_t SendStream::prepare(std::span<MutableBytes> pieces, std::size_t most) {
  if (pieces.empty()) return 0;
  const auto reach = pieces.size() * page_size - static_cast<std::size_t>(end_.value() % page_size);
  prepared_ = reserve(std::min(most, reach)) - end_;
  return buffer_.gather({end_, end_ + prepared_}, pieces);
}

void SendStream::commit(std::size_t count) {
  if (!closed_ && !abandoned_) end_ += std::min(static_cast<std::int64_t>(count), prepared_);
  prepared_ = 0;
  buffer_.keep({kept_, end_});
}

void SendStream::acknowledge(Offset acked, Offset still_needed) {
  SYNGATE_CHECK(acked <= sent_);
  acked_ = std::max(acked_, acked);
  kept_ = std::max(kept_, std::min(acked_, still_needed));
  buffer_.keep({kept_, end_ + prepared_});
}

void SendStream::fit(std::int64_t in_flight, std::int64_t peer_window) {
  open_until_ = acked_ + peer_window;
  // Recovery holds a window of selectively acknowledged bytes while it sends the next, and the
  // application needs time to refill. A queue far beyond snd_wnd would gain nothing.
  constexpr std::int64_t min_capacity = 65536;
  const auto for_path = std::max({3 * in_flight, min_capacity, end_ > kept_ ? capacity_ : 0});
  const auto for_peer = peer_window + peer_window / 2 + 4 * page_size;
  capacity_ = std::min({for_path, for_peer, context_.connection_buffer});
}

void SendStream::abandon() {
  abandoned_ = true;
  kept_ = end_;
  buffer_.keep({end_, end_ + prepared_});
}

}  // namespace syngate::tcp
