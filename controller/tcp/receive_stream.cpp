#include "tcp/receive_stream.hpp"

namespace syngate::tcp {

std::size_t ReceiveStream::read(MutableBytes into) {
  into = into.first(std::min(into.size(), readable()));
  buffer_.read(read_, into);
  consume(into.size());
  return into.size();
}

void ReceiveStream::consume(std::size_t count) {
  read_ += static_cast<std::int64_t>(std::min(count, readable()));
  buffer_.keep({read_, highest_});
}

Claim ReceiveStream::claim_for(Offset place) const {
  if (place > next_) return Claim::spare;
  // If the peer takes no replies, the application stops reading and the page is not freed.
  return next_ - read_ < page_size && replies_.peer_reads() ? Claim::request : Claim::in_order;
}

bool ReceiveStream::store(Offset place, Bytes bytes, Claim claim) {
  SYNGATE_CHECK(place >= next_);
  if (!buffer_.write(place, bytes, claim)) {
    buffer_.keep({read_, highest_});
    return false;
  }
  highest_ = std::max(highest_, place + std::ssize(bytes));
  return true;
}

void ReceiveStream::abandon() {
  highest_ = next_;
  buffer_.keep({read_, highest_});
}

Offset ReceiveStream::possible_edge() const {
  const auto capacity =
      context_.pool.grants(Claim::spare) ? capacity_ : std::min(capacity_, 4 * page_size);
  const auto step = std::min(capacity / 2, page_size);
  return read_ + capacity >= edge_ + step ? read_ + capacity : edge_;
}

std::int64_t ReceiveStream::open_window() {
  edge_ = std::max(possible_edge(), next_);
  return edge_ - next_;
}

bool ReceiveStream::update_due() const {
  const auto edge = possible_edge();
  return !ended_ && edge > edge_ && edge - next_ >= 2 * (edge_ - next_);
}

void ReceiveStream::tune(Duration rtt) {
  const auto round = std::max<Duration>(rtt, 1ms);
  const auto elapsed = context_.now - round_start_;
  if (elapsed < round) return;
  // Four times what was read in one RTT: a factor of 2 for slow start, and 2 for loss recovery.
  const auto wanted = 4 * (read_ - round_read_) * round.count() / elapsed.count();
  const bool was_idle = elapsed > 8 * round + 1s;
  capacity_ =
      std::clamp(wanted, was_idle ? first_capacity() : capacity_, context_.connection_buffer);
  round_start_ = context_.now;
  round_read_ = read_;
}

}  // namespace syngate::tcp
