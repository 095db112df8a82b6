#include "mptcp/data_receiver.hpp"

namespace syngate::mptcp {
namespace {

// A sender that pairs one subflow's window with another's newer DATA_ACK overshoots a little.
constexpr std::int64_t window_slack = 65536;

}  // namespace

bool DataReceiver::store(tcp::Offset place, Bytes bytes, bool moved) {
  const tcp::StreamRange range{std::max(place, stream_.next()), place + std::ssize(bytes)};
  if (range.size() <= 0) return true;
  if (range.end > stream_.edge() + window_slack || (data_fin_ && range.end > *data_fin_))
    return false;
  const bool in_order = range.begin == stream_.next();
  if (!in_order && out_of_order_.touching(range) == nullptr &&
      out_of_order_.size() >= tcp::max_gaps(stream_.pages())) {
    return false;
  }
  const auto claim = moved && in_order ? tcp::Claim::owed : stream_.claim_for(range.begin);
  if (!stream_.store(range.begin, bytes.last(static_cast<std::size_t>(range.size())), claim)) {
    return false;
  }
  if (in_order) {
    advance(out_of_order_.absorb(range.end));
  } else {
    out_of_order_.add(range);
  }
  return true;
}

bool DataReceiver::end_at(tcp::Offset place) {
  if (data_fin_) return place == *data_fin_;
  if (place <
      (out_of_order_.empty() ? stream_.next() : out_of_order_[out_of_order_.size() - 1].end))
    return false;
  if (place > stream_.edge() + (std::int64_t{1} << 30)) return false;
  data_fin_ = place;
  advance(stream_.next());
  return true;
}

void DataReceiver::advance(tcp::Offset place) {
  stream_.advance(place);
  if (data_fin_ == place) stream_.end();
}

}  // namespace syngate::mptcp
