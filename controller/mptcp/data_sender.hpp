// The data stream's sending side: DATA_ACKs, the shared window, and what must go again.
#pragma once

#include <optional>

#include "tcp/carrier.hpp"
#include "wire/sequence.hpp"

namespace syngate::mptcp {

class DataSender {
 public:
  DataSender(tcp::SendStream& stream, wire::Dsn origin) : stream_(stream), origin_(origin) {}

  [[nodiscard]] wire::Dsn dsn_of(tcp::Offset place) const { return origin_ + place; }
  /// Bytes that a SYN carried lie outside the data sequence space (RFC 8684 B.2).
  void skip(std::int64_t count) { origin_ = origin_ + -count; }

  /// False if it acknowledges what was never sent.
  bool on_data_ack(wire::Dsn ack, std::int64_t window) {
    const auto place = wire::unwrap(ack, origin_, stream_.acked());
    if (place > stream_.sent() + fin_sent_) return false;
    edge_ = std::max(edge_.value_or(0), place + window);
    confirmed_ |= place > stream_.acked();
    stream_.acknowledge(std::min(place, stream_.end()), 0);
    if (place > stream_.end()) stream_.mark_delivered();
    again_.trim(place);
    return true;
  }

  /// Data has had a DATA_ACK, so options pass both ways.
  [[nodiscard]] bool confirmed() const { return confirmed_; }
  [[nodiscard]] bool window_open() const { return edge_ > stream_.acked(); }

  /// Data to send again comes before new data.
  [[nodiscard]] tcp::Backlog backlog() const {
    if (!again_.empty()) return {.bytes = again_[0].size()};
    tcp::Backlog backlog{.bytes = stream_.end() - stream_.sent()};
    if (edge_) backlog.permitted = *edge_ - stream_.sent();
    return backlog;
  }
  [[nodiscard]] bool reinjecting() const { return !again_.empty(); }
  [[nodiscard]] tcp::Offset next() const {
    return reinjecting() ? again_[0].begin : stream_.sent();
  }
  void take(std::int64_t count) {
    if (reinjecting()) {
      again_.trim(next() + count);
    } else {
      stream_.mark_sent(count);
    }
  }
  /// False if all of it is acknowledged by now.
  bool reinject(tcp::Range range) {
    range.begin = std::max(range.begin, stream_.acked());
    if (range.size() > 0) again_.add(range);
    return range.size() > 0;
  }
  void forget_reinjections() { again_.clear(); }

  [[nodiscard]] bool fin_ready() const {
    return stream_.closed() && stream_.sent() == stream_.end() && !stream_.delivered();
  }
  [[nodiscard]] bool fin_sent() const { return fin_sent_; }
  void note_fin_sent() { fin_sent_ = true; }

 private:
  tcp::SendStream& stream_;
  wire::Dsn origin_;
  std::optional<tcp::Offset> edge_;  ///< Unknown before the first DATA_ACK.
  tcp::RangeSet again_;
  bool confirmed_ = false;
  bool fin_sent_ = false;
};

}  // namespace syngate::mptcp
