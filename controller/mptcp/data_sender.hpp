// The data stream's sending side: DATA_ACKs, the shared window, and what must be reinjected.
//
//   DATA_FIN:  unsent -- on_fin_sent() --> sent <-- on_fin_sent() / repeat_fin() --> repeat_due
#pragma once

#include <optional>

#include "tcp/carrier.hpp"
#include "tcp/range_set.hpp"
#include "wire/sequence.hpp"

namespace syngate::mptcp {

class DataSender {
 public:
  DataSender(tcp::SendStream& stream, wire::Dsn origin) : stream_(stream), origin_(origin) {}

  [[nodiscard]] wire::Dsn dsn_of(tcp::Offset place) const { return tcp::to_dsn(place, origin_); }
  /// Bytes that a SYN carried lie outside the data sequence space (RFC 8684 B.2).
  void skip(std::int64_t count) { origin_ = origin_ + -count; }

  /// False if it acknowledges what was never sent.
  bool on_data_ack(wire::Dsn ack, std::int64_t window) {
    const auto place = tcp::to_offset(ack, origin_, stream_.acked());
    if (place > stream_.sent() + fin_sent()) return false;
    wnd_end_ = std::max(wnd_end_.value_or(tcp::stream_start), place + window);
    confirmed_ |= place > stream_.acked();
    stream_.acknowledge(std::min(place, stream_.end()), tcp::stream_start);
    if (place > stream_.end()) stream_.mark_delivered();
    reinject_queue_.trim(place);
    return true;
  }

  /// Data has had a DATA_ACK, so options pass both ways.
  [[nodiscard]] bool confirmed() const { return confirmed_; }
  [[nodiscard]] bool window_open() const { return wnd_end_ > stream_.acked(); }

  /// Reinjected data comes before new data.
  [[nodiscard]] tcp::Backlog backlog() const {
    if (!reinject_queue_.empty()) return {.bytes = reinject_queue_[0].size()};
    tcp::Backlog backlog{.bytes = stream_.end() - stream_.sent()};
    if (wnd_end_) backlog.permitted = *wnd_end_ - stream_.sent();
    return backlog;
  }
  [[nodiscard]] bool reinjecting() const { return !reinject_queue_.empty(); }
  [[nodiscard]] tcp::Offset next() const {
    return reinjecting() ? reinject_queue_[0].begin : stream_.sent();
  }
  void take(std::int64_t count) {
    if (reinjecting()) {
      reinject_queue_.trim(next() + count);
    } else {
      stream_.mark_sent(count);
    }
  }
  /// False if all of it is acknowledged by now.
  bool reinject(tcp::StreamRange range) {
    range.begin = std::max(range.begin, stream_.acked());
    if (range.size() > 0) reinject_queue_.add(range);
    return range.size() > 0;
  }
  void forget_reinjections() { reinject_queue_.clear(); }

  [[nodiscard]] bool fin_ready() const {
    return stream_.closed() && stream_.sent() == stream_.end() && !stream_.delivered();
  }
  [[nodiscard]] bool fin_sent() const { return fin_ != Fin::unsent; }
  [[nodiscard]] bool fin_repeat_due() const { return fin_ == Fin::repeat_due; }
  void on_fin_sent() { transition(fin_, {Fin::unsent, Fin::repeat_due}, Fin::sent); }
  /// Does nothing before the first DATA_FIN.
  void repeat_fin() {
    if (fin_sent()) fin_ = Fin::repeat_due;
  }

 private:
  enum class Fin : std::uint8_t { unsent, sent, repeat_due };

  tcp::SendStream& stream_;
  wire::Dsn origin_;
  std::optional<tcp::Offset> wnd_end_;  ///< Unknown before the first DATA_ACK.
  tcp::RangeSet<tcp::Offset> reinject_queue_;
  bool confirmed_ = false;
  Fin fin_ = Fin::unsent;
};

}  // namespace syngate::mptcp
