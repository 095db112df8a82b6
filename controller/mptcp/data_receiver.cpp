#include "mptcp/data_receiver.hpp"

namespace syngate::mptcp {
namespace {

// A sender that pairs one subflow's window with another's newer DATA_ACK overshoots a little.
constexpr std::int64_t window_slack = 65536;

}  // namespace

bool DataReceiver::store(tcp::Offset place, Bytes bytes, bool moved) {
  const tcp::Range range{std::max(place, stream_.next()), place + std::ssize(bytes)};
  if (range.size() <= 0) return true;
  if (range.end > stream_.edge() + window_slack || (end_ && range.end > *end_)) return false;
  const bool in_order = range.begin == stream_.next();
  if (!in_order && ahead_.touching(range) == nullptr &&
      ahead_.size() >= tcp::most_gaps(stream_.pages())) {
    return false;
  }
  const auto claim = moved && in_order ? tcp::Claim::owed : stream_.claim_for(range.begin);
  if (!stream_.store(range.begin, bytes.last(static_cast<std::size_t>(range.size())), claim)) {
    return false;
  }
  if (in_order) {
    advance(ahead_.absorb(range.end));
  } else {
    ahead_.add(range);
  }
  return true;
}

bool DataReceiver::end_at(tcp::Offset place) {
  if (end_) return place == *end_;
  if (place < (ahead_.empty() ? stream_.next() : ahead_[ahead_.size() - 1].end)) return false;
  if (place > stream_.edge() + (std::int64_t{1} << 30)) return false;
  end_ = place;
  advance(stream_.next());
  return true;
}

void DataReceiver::advance(tcp::Offset place) {
  stream_.advance(place);
  if (end_ == place) stream_.end();
}

}  // namespace syngate::mptcp
